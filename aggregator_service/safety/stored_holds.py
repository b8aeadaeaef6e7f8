"""The ledger across restarts: every stored hold lasts one more lease, and without a record the site waits one out."""

from msgspec import Struct

from aggregator_service.safety.ledger import Ledger, margin_ms
from aggregator_service.settings.site_settings import SiteSettings
from aggregator_service.storage.store import Store


class _Stored(Struct, frozen=True):
    promised_w: int
    safe_w: int
    settle_ms: int
    lasts_ms: int  # under the lease length that it was granted with


def vouch(store: Store) -> Store:
    """Mark a new site's store as the whole truth: no lease of it can be running, so it need not wait."""
    store.put("site", "holds_complete", 1)
    store.commit(0)
    return store


class StoredHolds:
    def __init__(self, settings: SiteSettings, ledger: Ledger, store: Store, now_ms: int) -> None:
        self._ledger, self._store = ledger, store
        self._lease_ms = settings.lease_ms + margin_ms(settings.lease_ms)
        self._blind_ms = self._lease_ms + settings.settle_ms
        self._complete = bool(store.read("site", int).get("holds_complete"))
        if not self._complete:
            self.distrust(now_ms)
        stored = store.read("hold", _Stored)
        for device in sorted(stored.keys() | settings.safe_modes_w.keys()):
            hold = stored.get(device, _Stored(0, 0, 0, 0))
            safe_w = max(hold.safe_w, settings.safe_modes_w.get(device, 0))
            ledger.restore(device, hold.promised_w, safe_w, hold.settle_ms, now_ms + hold.lasts_ms)

    def distrust(self, now_ms: int) -> None:
        """Leases may be running that this store knows nothing of."""
        self._ledger.closed_until_ms, self._complete = now_ms + self._blind_ms, False
        self._store.put("site", "holds_complete", 0)

    def save(self, now_ms: int) -> None:
        ledger = self._ledger
        if not self._complete and now_ms >= ledger.closed_until_ms:
            self._complete = True
            self._store.put("site", "holds_complete", 1)
        for device in ledger.unsaved:
            hold, stored = ledger.holds.get(device), None
            if hold and hold.promised_w:
                lasts_ms = max([self._lease_ms + hold.settle_ms, *(end_ms - now_ms for end_ms in hold.fading.values())])
                stored = _Stored(hold.promised_w, hold.safe_w, hold.settle_ms, lasts_ms)
            self._store.put("hold", device, stored)
        ledger.unsaved.clear()
