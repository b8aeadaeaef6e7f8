"""State shared by all of the bridge's devices: the store, the wall clock, and the numbers that must never repeat.

The hardware keeps its leases while the bridge restarts. So after a short stop the bridge keeps its `boot` id, and the
site can take the next report as confirmation that a device has lowered its power. A store that has lain unused for
longer may be an old copy that knows nothing of later leases, so the bridge then takes a new `boot` id.

Numbers never fall behind the date, so neither a lost store nor an old one makes the bridge repeat them.
"""

import secrets
from collections.abc import Callable

from msgspec import Struct

from aggregator_service.storage.restored import clear_restored, restored_wait_ms
from aggregator_service.storage.store import Store
from aggregator_service.storage.wall_clock import WallClock

SEQ_BLOCK = 10_000  # sequence numbers reserved on disk at a time
SEQ_PER_S = 100  # more reports than any device sends
NUMBERS_FROM_S = 10**9  # so that a transaction id fits in 31 bits until 2069
USED_EVERY_S = 60
UNUSED_S = 300


class _Counters(Struct):
    boot: str
    seq: int  # every report so far has had a lower sequence number
    number: int  # the last number given to a charge, a transaction or a remote start
    used_s: float | None = None  # when the bridge last ran on this store


class Memory:
    def __init__(self, store: Store, clock: WallClock, now_ms: int, new_boot: Callable[[], str] | None = None) -> None:
        self.store, self.clock, self._now_ms = store, clock, now_ms
        self.is_restored = restored_wait_ms(store) is not None
        fresh, date_s = _Counters(new_boot() if new_boot else secrets.token_hex(6), 0, 0), clock.date_s(now_ms)
        self._counters = counters = store.read("bridge", _Counters).get("counts", fresh)
        if self.is_restored or date_s - (counters.used_s or date_s) > UNUSED_S:
            counters.boot = fresh.boot
            store.put("bridge", "counts", counters)
            clear_restored(store)
        self.boot, self.first_seq = counters.boot, max(counters.seq, self._from_date(SEQ_PER_S))

    def tick(self, now_ms: int) -> None:
        self._now_ms = now_ms
        self.clock.sync(now_ms)
        if abs((date_s := self.clock.date_s(now_ms)) - (self._counters.used_s or 0)) >= USED_EVERY_S:
            self._counters.used_s = date_s
            self.store.put("bridge", "counts", self._counters, urgent=False)

    def reserve(self, seq: int) -> None:
        if seq >= self._counters.seq:
            self._counters.seq = seq + SEQ_BLOCK
            self.store.put("bridge", "counts", self._counters)

    def next_number(self) -> int:
        self._counters.number = max(self._counters.number + 1, self._from_date())
        self.store.put("bridge", "counts", self._counters)
        return self._counters.number

    def is_later(self, number: int, *, than: int) -> bool:
        """Whether a bridge can have given out `number` after `than`, even if this store has forgotten it."""
        return than < number <= max(self._counters.number, self._from_date()) + UNUSED_S

    def _from_date(self, per_s: int = 1) -> int:
        return max(0, int((self.clock.date_s(self._now_ms) - NUMBERS_FROM_S) * per_s))
