"""Decides when to send a connector a new charging profile. Each wears the charger's flash, so few are sent."""

import math
from collections.abc import Callable

from msgspec import Struct

from device_bridges.ocpp import calls
from device_bridges.ocpp.limit import Limit
from device_bridges.ocpp.station import Station

EARLY_MS = 15_000  # a profile ends this long before its lease, to allow for slow cars and clock differences

# A call, and the callback for its answer's status. The status is None if no answer comes.
Exchange = tuple[calls.Call, Callable[[str | None, int], None]]


class Wish(Struct, frozen=True, kw_only=True):
    """The limit that the charger should be enforcing."""

    transaction: str
    amps: int
    safe_a: int  # the current after the profile expires
    phases: int
    ends_ms: int  # when the lease ends
    lease_ms: int
    is_once: bool = False  # let the profile expire instead of renewing it


class ProfileWriter:
    def __init__(self, station: Station, number: int, limit: Limit, store_raise: Callable[[int], None]) -> None:
        self._station, self._number, self._limit, self._store_raise = station, number, limit, store_raise
        self._accepted_basis: object = None  # everything but the current that the accepted profile depends on
        self._sent_ms = self._profile_ends_ms = 0

    def next_profile(self, wish: Wish, now_ms: int) -> Exchange | None:
        station, limit = self._station, self._limit
        basis = (wish.transaction, station.basis, wish.is_once, wish.phases * (station.style.unit == "W"))
        profile_ends_ms = wish.ends_ms - min(EARLY_MS, wish.lease_ms // 5)
        until_ms = math.inf if station.style.profile == "relative" else wish.ends_ms
        if wish.amps == wish.safe_a == limit.state.amps and limit.accepted_a is None and not limit.state.disobeys:
            limit.accept(wish.amps, until_ms, now_ms)  # the default profile already sets this limit
            self._accepted_basis = basis
        is_written = basis == self._accepted_basis and (wish.is_once or wish.amps == limit.accepted_a)
        if now_ms < limit.retry_ms or (is_written and not self._needs_renewal(wish, profile_ends_ms, now_ms)):
            return None
        if wish.amps > wish.safe_a and profile_ends_ms < now_ms + 1000:
            return None
        self._sent_ms, car = now_ms, limit.cars
        if limit.send(wish.amps, wish.lease_ms, until_ms):
            self._store_raise(now_ms)

        def answered(status: str | None, at_ms: int) -> None:
            if car != limit.cars:
                return
            if status == "Accepted":
                self._accepted_basis, self._profile_ends_ms = basis, profile_ends_ms
                limit.accept(wish.amps, until_ms, at_ms)
            elif status is None:
                limit.forget()
            else:
                limit.refuse(status, at_ms)

        call = calls.lease_profile(
            station.style,
            connector=self._number,
            transaction=wish.transaction,
            amps=wish.amps,
            safe_a=wish.safe_a,
            phases=wish.phases,
            now_s=station.chargers_date_s(now_ms),
            lasts_s=max(0, profile_ends_ms - now_ms) / 1000,
        )
        return call, answered

    def _needs_renewal(self, wish: Wish, profile_ends_ms: int, now_ms: int) -> bool:
        if wish.amps == wish.safe_a or wish.is_once or self._station.style.profile == "relative":
            return False
        is_due = now_ms - self._sent_ms >= wish.lease_ms / 2 or self._profile_ends_ms - now_ms < wish.lease_ms / 5
        return is_due and profile_ends_ms >= self._profile_ends_ms + wish.lease_ms / 20
