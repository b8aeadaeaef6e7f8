"""Brings a connector's transaction to its goal: starts a car that should charge, and stops one that no limit holds."""

import math
from collections.abc import Callable

from device_bridges.ocpp import calls
from device_bridges.ocpp.backoff import Backoff
from device_bridges.ocpp.calls import Exchange
from device_bridges.ocpp.connector_state import ConnectorState
from device_bridges.ocpp.evidence import Evidence
from device_bridges.ocpp.goal import Goal
from device_bridges.ocpp.limit import FOLLOW_MS, is_within
from device_bridges.ocpp.modes import Modes
from device_bridges.ocpp.station import Station
from device_bridges.ocpp.statuses import AWAITS_START

CARD_MS = 2000  # how long a driver has to show a card before the charge starts without one
STARTING_MS = 30_000  # how long a start may take to have its effect
OVERDUE_MS = 20_000  # a charger that has not followed a lower grant or a stop by then is taken not to
RETRY_MS = 5000
LONGEST_RETRY_MS = 60_000
SERVICE_RETRY_MS = 30_000
LONGEST_SERVICE_RETRY_MS = 3_600_000


class Switch:
    def __init__(
        self,
        station: Station,
        number: int,
        state: ConnectorState,
        evidence: Evidence,
        modes: Modes,
        store: Callable[[int], None],
    ) -> None:
        self.should_start = False
        self.stops = Backoff(RETRY_MS, LONGEST_RETRY_MS)
        self._starts = Backoff(RETRY_MS, LONGEST_RETRY_MS)
        self._service = Backoff(SERVICE_RETRY_MS, LONGEST_SERVICE_RETRY_MS)
        self._station, self._number, self._state, self._store = station, number, state, store
        self._evidence, self._limit, self._modes = evidence, evidence.limit, modes
        self._over_ms: int | None = None  # since when the car has been able to draw more than it is allowed
        self._stop_ms = self._give_up_ms = math.inf
        self._was_allowed = state.limit.amps > 0  # the car has had a grant since it last stood still

    @property
    def is_busy(self) -> bool:
        return self.should_start or self._over_ms is not None

    @property
    def has_asked_start(self) -> bool:
        return self._starts.tries > 0

    def has_failed(self, now_ms: int) -> bool:
        """Whether the site must make room for the car, since the bridge has not held it to its grant."""
        return now_ms >= self._give_up_ms

    def has_waiting_car(self) -> bool:
        """Whether a car is there that has no charge, and needs no card to start."""
        state, statuses = self._state, self._evidence.statuses
        if state.charges.open or statuses.name not in AWAITS_START or statuses.is_stale or self._evidence.is_drawing:
            return False
        return self._station.starts_freely and not (state.is_done or state.is_out_of_service)

    def may_start(self, now_ms: int) -> bool:
        """Whether the driver has had time to show a card, or to unplug."""
        return now_ms - max(self._evidence.statuses.changed_ms, self._evidence.ended_ms) >= CARD_MS

    def review(self, goal: Goal, now_ms: int) -> None:
        if self._evidence.is_drawing or not self._state.is_plugged:
            self._starts.reset()
        self.should_start = self._should_start(goal, now_ms)
        if not self._can_draw_too_much(goal, now_ms):
            self._over_ms, self._stop_ms, self._give_up_ms = None, math.inf, math.inf
            self._was_allowed = goal.allowed_a > 0 or (self._was_allowed and self._limit.state.amps > 0)
            self.stops.reset()
            return
        over_ms = self._over_ms = now_ms if self._over_ms is None else self._over_ms
        if not self._modes.is_switched:
            if self._limit.retry.tries > 1:
                self._stop_ms = self._give_up_ms = over_ms + OVERDUE_MS
            return
        may_heed_profile = self._evidence.is_held_by_default(now_ms) and not self._limit.retry.tries
        told_ms = min(over_ms, self._limit.accepted_ms) if self._limit.accepted_a == 0 else over_ms
        self._stop_ms = over_ms + OVERDUE_MS if goal.is_more_coming else told_ms + FOLLOW_MS * may_heed_profile
        is_uninvited = not (self._was_allowed or goal.is_more_coming)
        self._give_up_ms = min(self._give_up_ms, over_ms if is_uninvited else max(over_ms, self._stop_ms) + OVERDUE_MS)
        if is_uninvited and not (self._starts.tries or self._state.starts_itself or may_heed_profile):
            self._state.starts_itself = True
            self._store(now_ms)

    def next_stop(self, now_ms: int) -> Exchange | None:
        charge = self._state.charges.running
        if now_ms < max(self._stop_ms, self.stops.due_ms) or not (charge and charge.transaction):
            return None
        self.stops.tried(now_ms)
        return calls.stop(self._station.version, charge.transaction), calls.ignore_answer

    def next_start(self, now_ms: int) -> Exchange | None:
        if not (self.should_start and now_ms >= self._starts.due_ms and self.may_start(now_ms)):
            return None
        self._starts.tried(now_ms)
        if self._modes.is_switched:
            self._limit.forget()
            self._limit.allow(self._modes.top_a, STARTING_MS, now_ms + STARTING_MS)
            self._store(now_ms)
        return calls.start(self._station.version, self._number, self._station.memory.next_number()), self._started

    def next_service_change(self, now_ms: int) -> Exchange | None:
        """The operator's own command makes the first attempt."""
        state, status = self._state, self._evidence.statuses.name
        if not (state.is_out_of_service or state.is_returning) or status in ("", "Faulted") or state.charges.running:
            return None
        if state.is_out_of_service == (status == "Unavailable"):
            if state.is_returning:
                state.is_returning = False
                self._store(now_ms)
            return None
        if now_ms < self._service.due_ms:
            return None
        self._service.tried(now_ms)
        call = calls.availability(self._station.version, self._number, is_operative=not state.is_out_of_service)
        return call, calls.ignore_answer

    def service_changed(self, now_ms: int) -> None:
        self._service.reset()
        self._service.tried(now_ms)

    def _started(self, status: str | None, now_ms: int) -> None:
        if status == "Accepted":  # give the charger time to act on it
            self._starts.due_ms = max(self._starts.due_ms, now_ms + 2 * RETRY_MS)

    def _should_start(self, goal: Goal, now_ms: int) -> bool:
        """A charger under the default profile may start before it has a grant. Any other may not."""
        state, is_switched = self._state, self._modes.is_switched
        if state.charges.open is None:
            is_wanted = not is_switched and self.has_waiting_car()
        elif (charge := state.asking) and charge.needs_start and not self._evidence.is_drawing:
            is_wanted = goal.allowed_a > 0 or not (is_switched or charge.interruptions)
        else:
            return False
        is_ready = is_switched or self._station.state.default_a is not None
        return is_wanted and is_ready and self._evidence.statuses.name != "Faulted"

    def _can_draw_too_much(self, goal: Goal, now_ms: int) -> bool:
        limit, evidence, charge = self._limit, self._evidence, self._state.charges.running
        if charge is None or (charge.needs_start and not evidence.is_drawing) or self._station.is_offline(now_ms):
            return False
        if self._modes.is_switched:
            return not goal.allowed_a and (limit.state.amps > 0 or not evidence.is_held_by_default(now_ms))
        if limit.state.amps <= goal.allowed_a or (limit.accepted_a is not None and limit.accepted_a <= goal.allowed_a):
            return False
        return not (evidence.is_measured(now_ms) and is_within(evidence.meter.amps, goal.allowed_a))
