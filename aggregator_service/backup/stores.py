"""Prepares a backup's stores for use, with what the present stores know of the time since."""

import csv
import sqlite3
from contextlib import closing
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from aggregator_service.accounts.records import Records
from aggregator_service.backup.databases import copy_database
from aggregator_service.protocol.messages import Finished
from aggregator_service.settings.files import spreadsheet_text
from aggregator_service.storage.restored import mark_restored, restored_wait_ms
from aggregator_service.storage.store import Store, StoreError

# Kinds of state that must never go back in time: the power that devices may be drawing, and the bridge's counters.
_FORWARD_ONLY = ("hold", "bridge")
_ALL = 2**62
_PAGE = 1000


def prepare_store(restored: Path, present: Path, wait_ms: int, scratch: Path) -> list[Finished] | None:
    """Mark a store as restored. Returns the charges that only the present store has; None if that is unreadable."""
    with closing(Store(restored)) as store:
        later: list[Finished] | None
        try:
            copy_database(present, scratch)  # opening a store may migrate it
            with closing(Store(scratch)) as newer:
                kept = {kind: newer.read(kind, dict[str, Any]) for kind in _FORWARD_ONLY}
                wait_ms = max(wait_ms, restored_wait_ms(newer) or 0)
                later = _charges_after(newer, store)
        except (sqlite3.Error, StoreError):
            kept, later = {}, None
        for leftover in scratch.parent.glob(f"{scratch.name}*"):
            leftover.unlink()
        for kind, values in kept.items():
            for key, value in values.items():
                store.put(kind, key, value)
        mark_restored(store, wait_ms)
        store.commit(0)
    return later


def write_charges(path: Path, charges: dict[str, list[Finished]]) -> None:
    """Write each site's charges for a spreadsheet."""
    with path.open("w", newline="", encoding="utf-8") as file:
        table = csv.writer(file)
        table.writerow(["site", "device", "card", "started", "ended", "kwh"])
        for site, rows in charges.items():
            for row in rows:
                times = (datetime.fromtimestamp(round(s), UTC).isoformat() for s in (row.asked_s, row.ended_s))
                table.writerow([site, row.device, spreadsheet_text(row.tag), *times, row.delivered_wh / 1000])


def _charges_after(newer: Store, older: Store) -> list[Finished]:
    """The charges that `newer` has recorded since the last one that `older` has too, oldest first."""
    later, before = list[Finished](), _ALL
    while rows := Records(newer).latest(before, _PAGE):
        known = {(row.device, row.request, row.asked_s) for _, row in Records(older).latest(rows[0][0] + 1, _PAGE)}
        unknown = [row for _, row in rows if (row.device, row.request, row.asked_s) not in known]
        later, before = later + unknown, rows[-1][0]
        if len(unknown) < len(rows):
            break
    return later[::-1]
