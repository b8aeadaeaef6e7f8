"""Asks a charger for a connector's status or for a reading, when the evidence is missing, old or at odds."""

import math

from device_bridges.ocpp.backoff import Backoff
from device_bridges.ocpp.calls import Exchange
from device_bridges.ocpp.connector_state import ConnectorState
from device_bridges.ocpp.evidence import LAG_MS, Evidence
from device_bridges.ocpp.station import ASK_MS, Station
from device_bridges.ocpp.statuses import IN_USE, MAX_PLUGS

RAMP_MS = 25_000  # how long a car may take to follow a raise
SILENT_ASKS = 4  # a charger that has agreed this often to send its status, and has not, is taken not to


class Inquiries:
    def __init__(self, station: Station, number: int, state: ConnectorState, evidence: Evidence, now_ms: int) -> None:
        self.is_testing = False
        self._station, self._number, self._state, self._evidence = station, number, state, evidence
        self._reading_asked_ms = now_ms
        self._reads_only_on_request = self._was_event_refused = False
        self._status_asked_ms = -math.inf
        self._status_retry = Backoff(LAG_MS, station.poll_ms)
        self._plugs_to_ask: list[int] = []
        self._unanswered = 0  # requests for the status that the charger has accepted since it last sent one
        self._answers = False  # it has sent its status on request

    @property
    def is_status_silent(self) -> bool:
        """Whether a car could come without the bridge ever learning of it."""
        is_expected = self._answers or not self._evidence.statuses.name
        return self._unanswered >= SILENT_ASKS and is_expected and self._state.charges.running is None

    def note_status(self, now_ms: int) -> bool:
        """Note that a status has come. Returns whether it answers a request."""
        is_asked = now_ms - self._status_asked_ms < LAG_MS
        self._answers, self._unanswered = self._answers or is_asked, 0
        return is_asked

    def note_reading(self) -> None:
        self._reads_only_on_request = self._reading_asked_ms > self._evidence.heard_ms

    def due_ms(self) -> float:
        return max(self._station.trigger_retry.due_ms, min(self._status_due_ms(), self._reading_due_ms()))

    def next_call(self, now_ms: int, *, needs_name: bool) -> Exchange | None:
        """With `needs_name`, a reading is asked for now, since it names its transaction."""
        if now_ms < self._station.trigger_retry.due_ms:
            return None
        if needs_name or now_ms >= self._reading_due_ms():
            return self._ask_reading(now_ms, needs_name=needs_name)
        return self._ask_status(now_ms) if now_ms >= self._status_due_ms() else None

    def _ask_reading(self, now_ms: int, *, needs_name: bool) -> Exchange | None:
        """Where 2.0.1 has no transaction to tell of, a car may still draw, so the next request is for the meter."""
        station, charge = self._station, self._state.charges.running
        is_unknown = self._evidence.is_status_disputed or not (charge and charge.transaction)
        is_event = is_unknown and station.version == "2.0.1" and not self._evidence.is_drawing
        is_event = needs_name or (is_event and not (charge is None and self._was_event_refused))
        self._reading_asked_ms, self._was_event_refused = now_ms, False
        if (exchange := station.trigger("TransactionEvent" if is_event else "MeterValues", self._number)) is None:
            return None

        def answered(status: str | None, at_ms: int) -> None:
            exchange[1](status, at_ms)
            self._was_event_refused = is_event and status == "Rejected"

        return exchange[0], answered

    def _ask_status(self, now_ms: int) -> Exchange | None:
        station, plugs, retry = self._station, self._evidence.statuses.plugs, self._status_retry
        if not self._plugs_to_ask:
            is_first = self._status_asked_ms < station.connected_ms and station.version == "2.0.1"
            self._plugs_to_ask = list(range(min(MAX_PLUGS, max(plugs, default=1) + is_first), 0, -1))
            if not (self._unanswered or self._is_status_in_doubt()) or now_ms > retry.due_ms + station.poll_ms:
                retry.reset()
            retry.tried(now_ms)
        # Some chargers of 1.6 answer only for all connectors together, and others only for one that is named.
        is_for_all = station.version == "1.6" and self._unanswered % 2 == 0
        self._status_asked_ms, plug = now_ms, self._plugs_to_ask.pop()
        if (exchange := station.trigger("StatusNotification", 0 if is_for_all else self._number, plug)) is None:
            return None

        def answered(status: str | None, at_ms: int) -> None:
            exchange[1](status, at_ms)
            self._unanswered += status == "Accepted" and plug == 1 and self._evidence.statuses.heard_ms < now_ms

        return exchange[0], answered

    def _is_status_in_doubt(self) -> bool:
        evidence, statuses = self._evidence, self._evidence.statuses
        is_faulted = statuses.name == "Faulted" or self._station.error
        is_disputed = evidence.is_status_disputed or evidence.is_pause_disputed
        return bool(statuses.is_stale or is_faulted or is_disputed or evidence.limit.retry.tries)

    def _status_due_ms(self) -> float:
        """The status is the only sign of a car that waits to be started, so it is asked for now and then."""
        station, statuses, charge = self._station, self._evidence.statuses, self._state.charges.running
        if not station.can_trigger("StatusNotification"):
            return math.inf
        if self._plugs_to_ask:
            return 0
        if max(statuses.heard_ms, self._status_asked_ms) < station.connected_ms:
            return station.connected_ms + LAG_MS * station.has_booted
        if self._is_status_in_doubt() or (self._unanswered and not charge):
            return max(self._status_retry.due_ms, max(statuses.heard_ms, self._evidence.ended_ms) + ASK_MS)
        is_flowing = self._evidence.is_drawing or (statuses.name in IN_USE and not self._evidence.limit.accepted_a)
        if charge and (is_flowing or statuses.name == "SuspendedEV"):
            return math.inf
        return max(statuses.heard_ms, self._status_asked_ms) + station.poll_ms

    def _reading_due_ms(self) -> float:
        """When a reading is overdue, or the car has had time to follow a new limit."""
        station, limit, statuses = self._station, self._evidence.limit, self._evidence.statuses
        if not (station.can_trigger("MeterValues") or (station.version == "2.0.1" and not self._state.charges.running)):
            return math.inf
        latest_ms, followed_ms = max(self._reading_asked_ms, self._evidence.heard_ms), limit.accepted_ms + RAMP_MS
        due_ms = latest_ms + self._reading_wait_ms()
        if station.reading_ms > RAMP_MS and limit.accepted_a and latest_ms < followed_ms:
            due_ms = min(due_ms, followed_ms)
        if latest_ms < statuses.changed_ms and statuses.name in IN_USE and self._is_status_unexplained():
            due_ms = min(due_ms, statuses.changed_ms + ASK_MS)
        return due_ms

    def _is_status_unexplained(self) -> bool:
        """Whether the status says that a car charges without a transaction, or without a limit above 0 A."""
        status = self._evidence.statuses.name
        if self._state.charges.running is None:
            return status in IN_USE or status == "Occupied"
        return status == "Charging" and not self._state.limit.amps

    def _reading_wait_ms(self) -> float:
        evidence, limit = self._evidence, self._evidence.limit
        reading_ms = max(ASK_MS, self._station.reading_ms)
        if limit.is_lowering or limit.over_ms is not None or self.is_testing or evidence.is_transaction_doubted:
            return ASK_MS
        if limit.state.amps or evidence.is_drawing:
            return reading_ms * (1 if self._reads_only_on_request else 2)
        return 3 * reading_ms if self._is_status_unexplained() else math.inf
