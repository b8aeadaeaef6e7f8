"""State shared by all of the bridge's devices: the store, the wall clock, and the `boot` id in their reports.

The hardware keeps its leases while the bridge restarts. So the bridge keeps its `boot` id and continues its sequence
numbers, and the site can take the next report as confirmation that a device has lowered its power.
"""

import secrets
from collections.abc import Callable

from msgspec import Struct

from aggregator_service.storage.store import Store
from aggregator_service.storage.wall_clock import WallClock

SEQ_BLOCK = 10_000  # sequence numbers reserved on disk at a time


class _Counters(Struct):
    boot: str
    seq: int  # every report so far has had a lower sequence number
    number: int  # the last number given to a charge, a transaction or a remote start


class Memory:
    def __init__(self, store: Store, clock: WallClock, now_ms: int, new_boot: Callable[[], str] | None = None) -> None:
        self.store, self.clock = store, clock
        # Numbers start from the date, so that transaction ids are not repeated after the store is lost.
        first = _Counters(new_boot() if new_boot else secrets.token_hex(6), 0, int(clock.date_s(now_ms)) % 10**9)
        self._counters = store.read("bridge", _Counters).get("counts", first)
        self.boot, self.first_seq = self._counters.boot, self._counters.seq

    def reserve(self, seq: int) -> None:
        if seq >= self._counters.seq:
            self._counters.seq = seq + SEQ_BLOCK
            self.store.put("bridge", "counts", self._counters)

    def next_number(self) -> int:
        self._counters.number += 1
        self.store.put("bridge", "counts", self._counters)
        return self._counters.number
