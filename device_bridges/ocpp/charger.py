"""The OCPP conversation with one charger, without I/O: frames and the time go in, and frames come out.

At most one of the bridge's calls is awaiting an answer at any time.
"""

import logging
import math
from collections.abc import Callable, Mapping
from functools import partial

from ocpp.messages import MessageType

from aggregator_service.settings.chargers import MAX_CONNECTORS
from device_bridges.ocpp import calls, frames
from device_bridges.ocpp.charges import BacklogError
from device_bridges.ocpp.connector import Connector, ConnectorState
from device_bridges.ocpp.frames import Frame, Payload, Version
from device_bridges.ocpp.incoming import Incoming
from device_bridges.ocpp.setup import Setup, install_default, set_up
from device_bridges.ocpp.station import DEFAULT_GRACE_MS, OFFLINE_MS, Station

log = logging.getLogger(__name__)

BOOT_WAIT_MS = 1000  # wait after connecting, since a charger that is about to boot would ignore calls
ANSWER_MS = 15_000
DEFAULT_RETRY_MS = 5000  # before the default profile is sent again; doubles with each attempt
LONGEST_RETRY_MS = 600_000


class Charger:
    def __init__(
        self,
        station: Station,
        stored: Mapping[str, ConnectorState],
        send: Callable[[str, bytes], None],
        on_connector: Callable[[Connector, "Charger"], None],
        now_ms: int,
        *,
        is_known: bool,
    ) -> None:
        """A charger that has never connected (not `is_known`) has no connectors, and is not reported to the site."""
        self.station, self.due_ms = station, math.inf
        self._call_due_ms = math.inf  # when a call may next be made, or times out
        self.connectors: dict[int, Connector] = {}
        self.outbox: list[str] = []
        self.is_connected = self.is_dead = False  # `is_dead` asks the server to close the connection
        self._stored, self._send, self._on_connector = stored, send, on_connector
        self._incoming = Incoming(self)
        self._setup: Setup | None = None
        self._setup_call: calls.Call | None = None  # the next call of the set-up
        self._open_call: tuple[str, int, Callable[[Payload | None, int], None]] | None = None
        self._call_count, self._heard_ms, self._first_call_ms, self._unanswered = 0, now_ms, now_ms, 0
        self._default_retry_ms, self._default_wait_ms = math.inf, DEFAULT_RETRY_MS
        if is_known:
            station.lost_ms = now_ms
            self.connector(station.state.connectors, now_ms)

    def connector(self, number: int | None, now_ms: int) -> Connector | None:
        """The connector with this number, created if it is new.

        Number 0 or None means the sole connector of a charger that has only one.
        """
        if number is None or number <= 0:
            return self.connectors[1] if len(self.connectors) == 1 else None
        station = self.station
        for new in range(len(self.connectors) + 1, min(number, MAX_CONNECTORS) + 1):
            state = self._stored.get(station.config.device(new)) or ConnectorState()
            self.connectors[new], self.due_ms = Connector(station, new, state, self._send, now_ms), now_ms
            self._on_connector(self.connectors[new], self)
            if new > station.state.connectors:
                station.state.connectors = new
                station.save()
        return self.connectors.get(number)

    def connected(self, version: Version, now_ms: int) -> None:
        self.disconnected(now_ms)
        station = self.station
        self.is_connected, self._heard_ms, station.version, station.lost_ms = True, now_ms, version, None
        if not self.connectors:
            station.grace_ends_ms = now_ms + BOOT_WAIT_MS + DEFAULT_GRACE_MS
            station.save()
            self.connector(1, now_ms)
        station.restyle()
        self._incoming.connected(now_ms)
        self._begin_setup(now_ms + BOOT_WAIT_MS, has_booted=False)

    def disconnected(self, now_ms: int) -> None:
        self._close_call(None, now_ms, is_cut=True)
        self.is_connected = self.is_dead = False
        self.outbox, self._unanswered = [], 0
        if self.station.lost_ms is None:
            self.station.lost_ms = now_ms
        self._wake(now_ms)

    def booted(self, model: str, now_ms: int) -> None:
        station = self.station
        self._close_call(None, now_ms, is_cut=True)
        if station.state.default_a is not None:
            station.grace_ends_ms = now_ms + DEFAULT_GRACE_MS
        station.state.model, station.state.default_a, station.boots = model, None, station.boots + 1
        station.restyle()
        station.save()
        self._begin_setup(now_ms, has_booted=True)

    def hear(self, text: str, now_ms: int) -> None:
        self._heard_ms, self._unanswered = now_ms, 0
        if self.station.lost_ms is not None:
            self.station.lost_ms = None
            self._wake(now_ms)
        if (frame := frames.parse(text)) is None:
            log.debug("%s: not a frame: %r", self.station.config.id, text[:200])
        elif frame.kind == MessageType.Call:
            self.outbox.append(self._answer(frame, now_ms))
        elif self._open_call and str(frame.id) == self._open_call[0]:
            self._close_call(frame.payload, now_ms)
            self._call_due_ms = now_ms
        self.review_due()

    def step(self, now_ms: int) -> None:
        if self._open_call and now_ms >= self._open_call[1]:
            self._time_out(now_ms)
        for connector in self.connectors.values():
            if now_ms >= connector.due_ms:
                connector.step(now_ms)
        if self.is_connected and self._open_call is None and now_ms >= self._first_call_ms:
            self._send_next_call(now_ms)
        while self.station.errands and not self.is_connected:
            self.station.errands.pop().answered(None, now_ms)
        self._call_due_ms = math.inf
        if self.is_connected:
            waiting_ms = self._first_call_ms if self._setup else self._default_retry_ms
            self._call_due_ms = self._open_call[1] if self._open_call else waiting_ms
        self.review_due()

    def review_due(self) -> None:
        """Work out `due_ms` again, after a connector's has changed."""
        self.due_ms = self._call_due_ms
        for connector in self.connectors.values():
            if connector.due_ms < self.due_ms:
                self.due_ms = connector.due_ms

    def _answer(self, frame: Frame, now_ms: int) -> str:
        if not frame.action:
            code = "FormationViolation" if self.station.version == "1.6" else "FormatViolation"
            return frames.error(frame, code, "not a readable call")
        try:
            answer = self._incoming.answer(frame.action, frame.payload, now_ms)
        except BacklogError as error:
            return frames.error(frame, "InternalError", str(error))
        return frames.result(answer[0], frame, answer[1]) if answer else frames.error(frame, "NotImplemented", "")

    def _send_next_call(self, now_ms: int) -> None:
        station = self.station
        default_a = station.config.safe_a * all(connector.agent.safe_w for connector in self.connectors.values())
        if self._setup is None and station.state.default_a != default_a:
            if now_ms >= self._default_retry_ms or (
                station.state.default_a is not None and self._default_retry_ms == math.inf
            ):
                self._setup, self._setup_call = (
                    install_default(station, default_a, may_try_other_unit=not station.state.unit),
                    None,
                )
            elif self._default_retry_ms == math.inf:
                self._default_retry_ms = now_ms + self._default_wait_ms
                self._default_wait_ms = min(LONGEST_RETRY_MS, 2 * self._default_wait_ms)
        if self._setup is not None:
            self._default_retry_ms, self._setup_call = math.inf, self._setup_call or next(self._setup)
            self._call(self._setup_call, self._advance_setup, now_ms)
            return
        for connector in self.connectors.values():
            if found := connector.next_call(now_ms):
                self._call(found[0], partial(_pass_status, connector, found[1]), now_ms)
                return
        if station.errands:
            errand = station.errands.pop(0)
            self._call(errand.call, partial(_pass_status, self.connectors[1], errand.answered), now_ms)
        elif now_ms - self._heard_ms >= 1500 * station.heartbeat_s:  # any answer at all is a sign of life
            self._call(calls.trigger(station.version, "Heartbeat"), lambda *_: None, now_ms)

    def _begin_setup(self, first_call_ms: int, *, has_booted: bool) -> None:
        is_safe = all(connector.agent.safe_w for connector in self.connectors.values())
        self._setup = set_up(self.station, self.station.config.safe_a * is_safe, has_booted=has_booted)
        self._setup_call, self._first_call_ms, self._default_wait_ms = None, first_call_ms, DEFAULT_RETRY_MS
        self._wake(first_call_ms)

    def _advance_setup(self, answer: Payload | None, now_ms: int) -> None:
        try:
            self._setup_call = self._setup.send(answer) if self._setup else None
        except StopIteration:
            self._setup = self._setup_call = None
        self.connector(self.station.state.connectors, now_ms)
        self._wake(now_ms)

    def _call(self, call: calls.Call, answered: Callable[[Payload | None, int], None], now_ms: int) -> None:
        self._call_count += 1
        id = f"{self.station.memory.first_seq}-{self._call_count}"
        self._open_call = (id, now_ms + ANSWER_MS, answered)
        self.outbox.append(frames.call(self.station.version, id, *call))

    def _close_call(self, answer: Payload | None, now_ms: int, *, is_cut: bool = False) -> None:
        opened, self._open_call = self._open_call, None
        if is_cut:
            self._setup = self._setup_call = None
        if opened:
            opened[2](answer, now_ms)

    def _time_out(self, now_ms: int) -> None:
        """Give up on the open call. Two timeouts with no frame received between them mark the connection as dead."""
        is_silent = now_ms - self._heard_ms >= ANSWER_MS
        self._close_call(None, now_ms)
        self._unanswered += is_silent
        self.is_dead = self._unanswered >= 2
        if is_silent and self.station.lost_ms is None:
            self.station.lost_ms = now_ms - OFFLINE_MS
        self._wake(now_ms)

    def _wake(self, at_ms: int) -> None:
        self.due_ms, self._call_due_ms = min(self.due_ms, at_ms), min(self._call_due_ms, at_ms)
        for connector in self.connectors.values():
            connector.due_ms = min(connector.due_ms, at_ms)


def _pass_status(
    connector: Connector, answered: Callable[[str | None, int], None], answer: Payload | None, now_ms: int
) -> None:
    connector.due_ms = now_ms
    answered(None if answer is None else calls.status(answer), now_ms)
