"""Brings a connector's limit to its goal with charging profiles. Each wears the charger's flash, so few are sent."""

import math
from collections.abc import Callable

from device_bridges.ocpp import calls
from device_bridges.ocpp.backoff import Backoff
from device_bridges.ocpp.calls import Exchange
from device_bridges.ocpp.connector_state import ConnectorState
from device_bridges.ocpp.evidence import Evidence
from device_bridges.ocpp.goal import Goal
from device_bridges.ocpp.modes import Modes
from device_bridges.ocpp.station import Station

EARLY_MS = 15_000  # a profile ends this long before its lease, to allow for slow cars and clock differences
UNHEEDED_MS = 30_000  # a charger that still pauses this long after a raise gets the profile again
REWRITE_MS = 10_000
LONGEST_REWRITE_MS = 600_000


class ProfileWriter:
    def __init__(
        self,
        station: Station,
        number: int,
        state: ConnectorState,
        evidence: Evidence,
        modes: Modes,
        store: Callable[[int], None],
    ) -> None:
        self._station, self._number, self._state, self._store = station, number, state, store
        self._evidence, self._limit, self._modes = evidence, evidence.limit, modes
        self._accepted_basis: object = None  # everything but the current that the accepted profile depends on
        self._sent_ms = self._sent_a = self._profile_ends_ms = 0
        self._rewrite = Backoff(REWRITE_MS, LONGEST_REWRITE_MS)  # of an accepted profile that has had no effect

    def next_profile(self, goal: Goal, now_ms: int) -> Exchange | None:
        station, charge = self._station, self._state.charges.running
        if station.style.profile == "none" or not (charge or station.state.has_whole_limit):
            return None
        if self._limits_whole_charger(now_ms):
            return self._next_whole_profile(goal, now_ms)
        station.whole_wishes.pop(self._number, None)
        if station.state.has_whole_limit and not station.whole_wishes and now_ms >= self._rewrite.due_ms:
            self._rewrite.tried(now_ms)
            return calls.clear_profile(station.version, calls.WHOLE_ID), station.whole_limit_cleared
        if charge is None or not (charge.transaction or station.version == "1.6"):  # K01.FR.03
            return None
        return self._next(goal, self._number, charge.transaction, goal.amps, goal.ends_ms, now_ms)

    def _limits_whole_charger(self, now_ms: int) -> bool:
        """A car that draws without a transaction may heed no profile but one for the whole charger."""
        station, limit, charge = self._station, self._limit, self._state.charges.running
        if (charge and charge.transaction) or station.style.profile == "relative":
            return False
        is_unheeded = station.version == "2.0.1" or limit.retry.tries > 0 or limit.is_exceeded(now_ms)
        return station.state.has_whole_limit or (is_unheeded and self._evidence.shows_draw(now_ms))

    def _next_whole_profile(self, goal: Goal, now_ms: int) -> Exchange | None:
        """The charger shares such a limit among its cars, so it is the lowest of their limits for each of them."""
        station, wishes = self._station, self._station.whole_wishes
        if self._state.is_plugged:
            wishes[self._number] = goal.amps, goal.ends_ms
        else:
            wishes.pop(self._number, None)
            if wishes:  # the other cars' profiles take its place
                if self._limit.accepted_a != 0:
                    self._limit.assume(0, 0, now_ms)
                return None
        amps, ends_ms = map(min, zip(*wishes.values(), strict=True)) if wishes else (0, goal.ends_ms)
        exchange = self._next(goal, 0, "", amps * len(wishes), ends_ms, now_ms)
        if exchange is None or station.state.has_whole_limit:
            return exchange
        station.state.has_whole_limit = True
        station.save()

        def answered(status: str | None, at_ms: int) -> None:
            exchange[1](status, at_ms)
            if status != "Accepted":
                station.whole_limit_cleared(status, at_ms)

        return exchange[0], answered

    def _next(self, goal: Goal, place: int, transaction: str, amps: int, ends_ms: int, now_ms: int) -> Exchange | None:
        """The profile of `amps` for a connector, or for the whole charger at `place` 0, if it is due."""
        station, phases = self._station, len(self._modes.terminals) or self._modes.phases
        is_once = goal.is_once and (self._limit.accepted_a or 0) <= goal.amps
        subject = (place, transaction) if place else amps
        basis = (subject, station.basis, is_once, goal.after_a, phases * (station.style.unit == "W"))
        ends_ms -= min(EARLY_MS, goal.lease_ms // 5)
        if not self._is_due(goal, basis, is_once, ends_ms, now_ms):
            return None
        call = calls.lease_profile(
            station.style,
            connector=place,
            transaction=transaction,
            amps=amps,
            safe_a=goal.after_a,
            phases=phases,
            now_s=station.chargers_date_s(now_ms),
            lasts_s=max(0, ends_ms - now_ms) / 1000,
        )
        return call, self._send(goal, basis, ends_ms, now_ms)

    def _is_due(self, goal: Goal, basis: object, is_once: bool, ends_ms: int, now_ms: int) -> bool:
        limit = self._limit
        is_lower = goal.amps < min(self._sent_a, limit.state.amps)
        if (now_ms < limit.retry.due_ms and not is_lower) or (goal.amps > goal.after_a and ends_ms < now_ms + 1000):
            return False
        is_unwritten = limit.accepted_a is None and not (limit.retry.tries or self._station.state.has_whole_limit)
        if is_unwritten and goal.amps == limit.state.amps == self._station.state.default_a == 0:
            limit.assume(0, 0, now_ms)  # the default profile already sets this limit
            self._accepted_basis = basis
        if basis != self._accepted_basis or not (is_once or goal.amps == limit.accepted_a):
            return True
        if is_once:
            return False
        if now_ms >= self._rewrite.due_ms and self._has_no_effect(now_ms):
            self._rewrite.tried(now_ms)
            return True
        return self._needs_renewal(goal, ends_ms, now_ms)

    def _has_no_effect(self, now_ms: int) -> bool:
        """Whether the charger does something else than the limit that it is taken to have."""
        limit, evidence, statuses = self._limit, self._evidence, self._evidence.statuses
        if limit.is_assumed and not limit.accepted_a and evidence.shows_draw(now_ms):
            if self._station.suspects_other_defaults is False and not self._state.starts_itself:
                self._state.starts_itself = True  # it ignores the default profile, though no other is left
                self._store(now_ms)
            self._station.suspect_other_defaults()
            return True
        is_paused = statuses.name == "SuspendedEVSE" and limit.accepted_a and not evidence.is_drawing
        if is_paused:
            return now_ms - max(limit.accepted_ms, statuses.changed_ms) >= UNHEEDED_MS
        if limit.over_ms is None and self._rewrite.tries and now_ms - self._sent_ms >= UNHEEDED_MS:
            self._rewrite.reset()
        return limit.is_exceeded(now_ms)

    def _needs_renewal(self, goal: Goal, ends_ms: int, now_ms: int) -> bool:
        if goal.amps == goal.after_a or self._station.style.profile == "relative":
            return False
        is_due = now_ms - self._sent_ms >= goal.lease_ms / 2 or self._profile_ends_ms - now_ms < goal.lease_ms / 5
        return is_due and ends_ms >= self._profile_ends_ms + goal.lease_ms / 20

    def _send(self, goal: Goal, basis: object, ends_ms: int, now_ms: int) -> Callable[[str | None, int], None]:
        """Note the profile as sent, and return what takes its answer."""
        station, limit, transactions = self._station, self._limit, self._limit.transactions
        until_ms = math.inf if station.style.profile == "relative" else goal.ends_ms
        self._sent_ms, self._sent_a = now_ms, goal.amps
        if limit.send(goal.amps, goal.after_a, goal.lease_ms, until_ms):
            self._store(now_ms)

        def answered(status: str | None, at_ms: int) -> None:
            if transactions != limit.transactions:
                return
            if status == "Accepted":
                self._accepted_basis, self._profile_ends_ms = basis, ends_ms
                limit.accept(goal.amps, until_ms, at_ms)
                station.lease_taken()
                return
            limit.fail(status or "", at_ms)
            charge = self._state.charges.running
            if not (status and charge):
                return
            if charge.transaction and limit.retry.tries > 1 and self._state.is_plugged:
                station.try_other_lease_form()
            elif not (charge.transaction or station.state.has_whole_limit or self._evidence.shows_draw(at_ms)):
                limit.assume(0, 0, at_ms)  # the status has shown a transaction that is not there

        return answered
