"""Saves the ledger's holds, and restores them after a restart.

Every stored hold lasts for one more lease. If the store may be incomplete, or comes from a backup, the site raises no
device until the longest lease has run out.
"""

import math

from msgspec import Struct

from aggregator_service.safety.hold import Hold, Lease
from aggregator_service.safety.ledger import Ledger, margin_ms
from aggregator_service.settings.site_settings import SiteSettings
from aggregator_service.storage.restored import clear_restored, restored_wait_ms
from aggregator_service.storage.store import Store


class _LongLease(Struct, frozen=True):
    """A lease that is longer than the site's usual one.

    It is stored with its boot, so that a later report can still lower it: waiting for it to expire would take minutes.
    """

    boot: str
    seq: int
    granted_w: int
    terminals: tuple[int, ...]
    lease_ms: int | None  # None for an endless mode


class _Stored(Struct, frozen=True, omit_defaults=True):
    promised_w: int
    safe_w: int
    settle_ms: int
    lasts_ms: int  # how long to hold after a restart, by the lease length that applied to the grant
    long: tuple[_LongLease, ...] = ()


def vouch(store: Store) -> Store:
    """Mark a new site's store as complete: no lease can be running yet, so the site need not wait at its start."""
    store.put("site", "holds_complete", 1)
    store.commit(0)
    return store


def blind_ms(settings: SiteSettings) -> int:
    """How long a lease that the site has no record of may keep a device drawing."""
    return settings.longest_lease_ms + margin_ms(settings.longest_lease_ms) + settings.settle_ms


class StoredHolds:
    def __init__(self, settings: SiteSettings, ledger: Ledger, store: Store, now_ms: int) -> None:
        self._ledger, self._store = ledger, store
        self._lease_ms = settings.lease_ms + margin_ms(settings.lease_ms)
        restored_ms = restored_wait_ms(store)
        self._blind_ms = max(blind_ms(settings), restored_ms or 0)
        self._complete = restored_ms is None and bool(store.read("site", int).get("holds_complete"))
        if not self._complete:
            self.distrust(now_ms)
        stored = store.read("hold", _Stored)
        for device in sorted(stored.keys() | settings.safe_modes_w.keys()):
            hold = stored.get(device, _Stored(0, 0, 0, 0))
            safe_w = max(hold.safe_w, settings.safe_modes_w.get(device, 0))
            restored = Hold(ledger.wiring.of(device), safe_w=safe_w, settle_ms=hold.settle_ms)
            for long in hold.long:
                long_ms = math.inf if long.lease_ms is None else long.lease_ms
                restored.boots[long.boot] = Lease(
                    wiring=ledger.wiring.of(device, long.terminals),
                    terminals=long.terminals,
                    seq=long.seq,
                    ends_ms=now_ms + long_ms + margin_ms(long.lease_ms or 0) + hold.settle_ms,
                    long_ms=long_ms,
                    granted_w=long.granted_w,
                    latest_w=long.granted_w,
                )
            ledger.restore(device, restored, hold.promised_w, now_ms + hold.lasts_ms)

    def distrust(self, now_ms: int) -> None:
        """Mark the store as incomplete, and allow no raises until any unrecorded lease must have ended."""
        self._ledger.closed_until_ms, self._complete = now_ms + self._blind_ms, False
        self._store.put("site", "holds_complete", 0)

    def save(self, now_ms: int) -> None:
        ledger = self._ledger
        if not self._complete and now_ms >= ledger.closed_until_ms:
            self._complete = True
            self._store.put("site", "holds_complete", 1)
            clear_restored(self._store)
        for device in ledger.unsaved:
            hold, stored = ledger.holds.get(device), None
            long = tuple(
                _LongLease(
                    boot,
                    lease.seq,
                    lease.granted_w,
                    lease.terminals,
                    None if lease.long_ms == math.inf else int(lease.long_ms),
                )
                for boot, lease in (hold.boots.items() if hold else ())
                if lease.long_ms and lease.granted_w
            )
            if hold and (hold.promised_w or long):
                lasts_ms = max([self._lease_ms + hold.settle_ms, *(end_ms - now_ms for end_ms in hold.fading.values())])
                stored = _Stored(hold.promised_w, hold.safe_w, hold.settle_ms, math.ceil(lasts_ms), long)
            self._store.put("hold", device, stored)
        ledger.unsaved.clear()
