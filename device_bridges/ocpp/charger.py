"""The OCPP conversation with one charger, without I/O: frames and the time go in, and frames come out.

At most one of the bridge's calls is awaiting an answer at any time.
"""

import logging
import math
from collections.abc import Callable, Mapping
from functools import partial
from typing import NamedTuple

from ocpp.messages import MessageType

from aggregator_service.settings.chargers import MAX_CONNECTORS
from device_bridges.ocpp import calls, frames
from device_bridges.ocpp.backoff import Backoff
from device_bridges.ocpp.charges import BacklogError
from device_bridges.ocpp.connector import Connector
from device_bridges.ocpp.connector_state import ConnectorState
from device_bridges.ocpp.frames import Frame, Payload, Version
from device_bridges.ocpp.greeting import Greeting
from device_bridges.ocpp.incoming import Incoming
from device_bridges.ocpp.limit import LimitState
from device_bridges.ocpp.setup import Setup, install_default, replace_defaults, set_up
from device_bridges.ocpp.station import DEFAULT_GRACE_MS, OFFLINE_MS, Station
from device_bridges.ocpp.transactions import Transactions

log = logging.getLogger(__name__)

ANSWER_MS = 15_000
PROBE_MS = 3000  # for a sign of life, after a call that a silent charger has not answered
DEFAULT_RETRY_MS = 5000  # before the default profile is sent again
LONGEST_RETRY_MS = 600_000


class _OpenCall(NamedTuple):
    id: str
    action: str
    ends_ms: int
    answered: Callable[[Payload | None, int], None]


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
        self._transactions, self._greeting = Transactions(station, self.connectors), Greeting()
        self._incoming = Incoming(self, self._transactions)
        self._setup: Setup | None = None
        self._setup_call: calls.Call | None = None  # the next call of the set-up
        self._verdict = ""  # `disobeys`, which is the same for all connectors since they share their firmware
        self._open_call: _OpenCall | None = None
        self._call_count, self._heard_ms = 0, now_ms
        self._unanswered = ""  # the action of a call that timed out, if no frame has come since it was sent
        self._default_retry = Backoff(DEFAULT_RETRY_MS, LONGEST_RETRY_MS)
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
            if self._verdict:
                state.limit.disobeys = "ignores"
            self.connectors[new], self.due_ms = Connector(station, new, state, self._send, now_ms), now_ms
            self._on_connector(self.connectors[new], self)
            if new > station.state.connectors:
                station.state.connectors = new
                station.state.default_a = None if station.state.default_on_each else station.state.default_a
                station.save()
        return self.connectors.get(number)

    def connected(self, version: Version, now_ms: int) -> None:
        self.disconnected(now_ms)
        station = self.station
        self.is_connected, self._heard_ms, self._transactions.caught_up_ms = True, now_ms, now_ms
        station.connected(version, now_ms)
        self._greeting.connected(now_ms)
        if not self.connectors:
            station.grace_ends_ms = self._greeting.first_call_ms + DEFAULT_GRACE_MS
            station.save()
            self.connector(1, now_ms)
        for connector in self.connectors.values():  # what failed on the last connection says nothing of this one
            connector.evidence.limit.retry.reset()
            if station.loses_limits_offline:
                connector.evidence.limit.forget()
        self._begin_setup(now_ms)

    def disconnected(self, now_ms: int) -> None:
        self._close_call(None, now_ms, is_cut=True)
        self._greeting.hung_up(now_ms)
        self.is_connected = self.is_dead = False
        self.outbox, self._unanswered = [], ""
        if self.station.lost_ms is None:
            self.station.lost_ms = now_ms
        self.wake(now_ms)

    def booted(self, model: str, now_ms: int) -> None:
        self._close_call(None, now_ms, is_cut=True)
        self.station.booted(model, now_ms)
        self._greeting.booted(now_ms)
        for connector in self.connectors.values():
            connector.evidence.limit.retry.reset()
        self._begin_setup(now_ms)

    def hear(self, text: str, now_ms: int) -> None:
        self._heard_ms, self._unanswered = now_ms, ""
        if self.station.lost_ms is not None:
            self.station.lost_ms = None
            self.wake(now_ms)
        if (frame := frames.parse(text)) is None:
            log.debug("%s: not a frame: %r", self.station.config.id, text[:200])
        elif frame.kind == MessageType.Call:
            if now_ms < self._greeting.first_call_ms:
                self._greeting.heard_call()
                self._call_due_ms = now_ms
            self.outbox.append(self._answer(frame, now_ms))
        elif self._open_call and str(frame.id) == self._open_call.id:
            self._close_call(frame.payload, now_ms)
            self._call_due_ms = now_ms
        self.review_due()

    def step(self, now_ms: int) -> None:
        if self._open_call and now_ms >= self._open_call.ends_ms:
            self._time_out(self._open_call.action, now_ms)
        for connector in self.connectors.values():
            if now_ms >= connector.due_ms:
                if connector.state.limit.disobeys != self._verdict:
                    self._share_verdict(connector.state.limit, now_ms)
                connector.judge(now_ms)
                self._transactions.review(connector, now_ms)
                connector.step(now_ms)
        if self._open_call is None and now_ms >= self._greeting.first_call_ms:
            self._send_next_call(now_ms)
        while self.station.errands and not self.is_connected:
            self.station.errands.pop().answered(None, now_ms)
        if self._open_call:
            self._call_due_ms = self._open_call.ends_ms
        else:
            due_ms = self._greeting.first_call_ms if self._setup else self._default_retry.due_ms
            self._call_due_ms = due_ms if due_ms > now_ms else math.inf
        self.review_due()

    def wake(self, at_ms: int) -> None:
        """Have the charger and all its connectors stepped."""
        self.due_ms, self._call_due_ms = min(self.due_ms, at_ms), min(self._call_due_ms, at_ms)
        for connector in self.connectors.values():
            connector.due_ms = min(connector.due_ms, at_ms)

    def review_due(self) -> None:
        """Work out `due_ms` again, after a connector's has changed."""
        self.due_ms = self._call_due_ms
        for connector in self.connectors.values():
            if connector.due_ms < self.due_ms:
                self.due_ms = connector.due_ms

    def _share_verdict(self, limit: LimitState, now_ms: int) -> None:
        self._verdict = verdict = "ignores" if limit.disobeys == "ignores" else ""
        for connector in self.connectors.values():
            connector.state.limit.disobeys = "ignores" if verdict else ""
            connector.save(now_ms)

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
        """The one queue of calls, the most urgent first."""
        station = self.station
        if self._unanswered:  # a charger may ignore one kind of call, so it gets another before it counts as gone
            is_trigger = self._unanswered == "TriggerMessage"
            probe = calls.ask_abilities(station.version) if is_trigger else calls.trigger(station.version, "Heartbeat")
            self._call(probe, lambda *_: None, now_ms)
            return
        self._review_default(now_ms)
        awaits_default = self._setup is not None and station.state.default_a is None and not station.is_switched
        if self._ask_connectors(Connector.next_stop, now_ms):
            return
        if not awaits_default and self._ask_connectors(Connector.next_order, now_ms):
            return
        if station.errands and not awaits_default:
            errand = station.errands.pop(0)
            self._call(errand.call, partial(_pass_status, self.connectors[1], errand.answered), now_ms)
        elif self._setup and (call := self._setup_call or next(self._setup, None)):
            self._setup_call = call
            self._call(call, self._advance_setup, now_ms)
        else:
            self._setup = None
            if not self._ask_connectors(Connector.next_inquiry, now_ms) and self._is_silent(now_ms):
                self._call(calls.trigger(station.version, "Heartbeat"), lambda *_: None, now_ms)

    def _ask_connectors(self, next_call: Callable[[Connector, int], calls.Exchange | None], now_ms: int) -> bool:
        """Send the first call of this kind that a connector has. Returns whether one had."""
        for connector in self.connectors.values():
            if found := next_call(connector, now_ms):
                self._call(found[0], partial(_pass_status, connector, found[1]), now_ms)
                return True
        return False

    def _is_silent(self, now_ms: int) -> bool:
        return now_ms - self._heard_ms >= 1500 * self.station.heartbeat_s

    def _default_a(self) -> int:
        safe_a = self.station.config.safe_a
        return safe_a and safe_a * all(connector.agent.safe_w for connector in self.connectors.values())

    def _review_default(self, now_ms: int) -> None:
        """Install the default profile again if it is missing, has the wrong current, or seems to be outranked."""
        station, default_a = self.station, self._default_a()
        if self._setup or station.style.profile == "none":
            return
        if station.suspects_other_defaults:
            station.suspects_other_defaults, station.grace_ends_ms = False, now_ms + ANSWER_MS + DEFAULT_GRACE_MS
            self._setup = replace_defaults(station, default_a)
        elif station.state.default_a != default_a and now_ms >= self._default_retry.due_ms:
            self._setup = install_default(station, default_a)

    def _begin_setup(self, now_ms: int) -> None:
        self._setup, self._setup_call = set_up(self.station, self._default_a()), None
        self._default_retry.reset()
        self.wake(now_ms)

    def _advance_setup(self, answer: Payload | None, now_ms: int) -> None:
        if self._setup:
            try:
                self._setup_call = self._setup.send(answer)
            except StopIteration:
                self._setup = self._setup_call = None
                if self.station.state.default_a is None:
                    self._default_retry.tried(now_ms)
        self.connector(self.station.state.connectors, now_ms)
        self.wake(now_ms)

    def _call(self, call: calls.Call, answered: Callable[[Payload | None, int], None], now_ms: int) -> None:
        self._call_count += 1
        id = f"{self.station.memory.first_seq}-{self._call_count}"
        self._open_call = _OpenCall(id, call[0], now_ms + ANSWER_MS, answered)
        self.outbox.append(frames.call(self.station.version, id, *call))

    def _close_call(self, answer: Payload | None, now_ms: int, *, is_cut: bool = False) -> None:
        opened, self._open_call = self._open_call, None
        if is_cut and self._setup:
            self._setup.close()
            self._setup = self._setup_call = None
        if opened:
            opened.answered(answer, now_ms)

    def _time_out(self, action: str, now_ms: int) -> None:
        """Give up on the open call. Two timeouts with no frame received between them mark the connection as dead."""
        self._close_call(None, now_ms)
        if now_ms - self._heard_ms >= ANSWER_MS:
            self.is_dead, self._unanswered = bool(self._unanswered), action
            if self.station.lost_ms is None:
                self.station.lost_ms = now_ms - OFFLINE_MS + PROBE_MS
        self.wake(now_ms)


def _pass_status(
    connector: Connector, answered: Callable[[str | None, int], None], answer: Payload | None, now_ms: int
) -> None:
    connector.due_ms = now_ms
    answered(None if answer is None else calls.status(answer), now_ms)
