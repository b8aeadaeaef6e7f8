"""Turns logs that have a charge's start and stop on separate lines into one row per charge."""

import itertools
import re
from collections import Counter
from collections.abc import Sequence

from site_studies.importers import stamps
from site_studies.importers.column import BLANKS, Column
from site_studies.importers.tables import Sheet

_EVENT = r"(tx|transaction|session|charg(e|ing))?[ _-]?({})(\d|transaction)?"
_START = re.compile(_EVENT.format("start(ed)?|beginn?|plug(ged)?[ _-]?in|connected"))
_STOP = re.compile(_EVENT.format("stop(ped)?|ende?d?|finished|plug(ged)?[ _-]?out|unplugged|disconnected"))
# Alfen's log, which has no header.
_LOG_LINE = re.compile(
    r"(?P<event>txst(?:art|op))\d?: *id (\w+)\W+socket (\d+)\W+(.+?\d:\d\d(?::\d\d)?) +([\d.,]+ ?k?Wh) *(\S*)", re.I
)


def headed(sheet: Sheet) -> Sheet:
    """Convert a log of a known format to a table with a header. Any other sheet is returned unchanged."""
    if not any(_LOG_LINE.search(_line(row)) for row in sheet[:1000]):
        return sheet
    lines = (line for row in sheet if re.search("(?i)txst(art|op)", line := _line(row)))
    rows = [list(match.groups()) if (match := _LOG_LINE.search(line)) else ["txstart", line] for line in lines]
    return [["Event", "Transaction", "Socket", "Time", "Meter", "Tag"], *rows]


def _line(row: Sequence[str]) -> str:
    return " ".join(" ".join(row).split())


def paired(columns: list[Column], skipped: Counter[str]) -> list[Column]:
    """Join each start row with its stop row. A table that is not an event log is returned unchanged.

    Each column of times or meter readings becomes two: one for the start and one for the stop.
    """
    event = next((column for column in columns if _is_event(column)), None)
    if event is None or sum(c.holds in ("moments", "times") and not c.numbers for c in columns) > 1:
        return columns
    when = [column for column in columns if column.holds and not (column.numbers and column.holds != "moments")]
    order = list(range(len(event.cells)))
    if when and _is_newest_first(when[0]):
        order.reverse()
    keys = [c for c in columns if c is not event and c not in when]
    choices = [_pairs(event, order, key) for key in (*keys, None)]
    merits = [
        (len(pairs), len({key.cells[i] for i, _ in pairs}) if key else 0)
        for pairs, key in zip(choices, (*keys, None), strict=True)
    ]
    pairs = choices[merits.index(max(merits))]
    for name, pattern in (("start without a stop", _START), ("stop without a start", _STOP)):
        skipped[name] += sum(bool(pattern.fullmatch(stamps.plain(cell))) for cell in event.cells) - len(pairs)
    wide = []
    for column in (column for column in columns if column is not event):
        starts, stops = ([column.cells[pair[side]] for pair in pairs] for side in (0, 1))
        differs = sum(a != b and a.lower() not in BLANKS for a, b in zip(starts, stops, strict=True))
        is_reading = column.numbers and 2 * differs > len(pairs) and any(cell.strip("0.,") for cell in starts)
        if column in when or is_reading:
            wide += [Column(f"Start {column.name}", starts), Column(f"Stop {column.name}", stops)]
        else:
            wide.append(
                Column(column.name, [b if b.lower() not in BLANKS else a for a, b in zip(starts, stops, strict=True)])
            )
    return wide


def _is_event(column: Column) -> bool:
    words = set(map(stamps.plain, set(column.cells[:2000])))
    return len(words) < 20 and any(map(_START.fullmatch, words)) and any(map(_STOP.fullmatch, words))


def _is_newest_first(times: Column) -> bool:
    instants = max((times.instants_s(month_first=turned) for turned in (False, True)), key=lambda i: -i.count(None))
    steps = [b - a for a, b in itertools.pairwise(instants) if a is not None and b is not None]
    return 2 * sum(step < 0 for step in steps) > len(steps)


def _pairs(event: Column, order: list[int], key: Column | None) -> list[tuple[int, int]]:
    """Return (start row, stop row) pairs, matching each stop to the open start with the same key."""
    open_: dict[str, int] = {}
    pairs = []
    for row in order:
        word, name = stamps.plain(event.cells[row]), key.cells[row] if key else ""
        if _START.fullmatch(word):
            open_[name] = row
        elif _STOP.fullmatch(word) and name in open_:
            pairs.append((open_.pop(name), row))
    return pairs
