"""A simulated charger's side of the connection: its queues of calls, of which one at a time awaits its answer."""

import itertools
import math
from collections import deque
from dataclasses import dataclass, replace

from msgspec import json

from sim_devices.chargers.messages import Call, Payload
from sim_devices.chargers.mischief import Mischievous
from sim_devices.chargers.outlet import Transaction
from sim_devices.chargers.traits import ChargerTraits

ANSWER_MS = 20_000
HELD_MS = 12_000  # how late a reordered message comes, or the copy of a repeated call


@dataclass(slots=True)
class Outgoing:
    action: str
    payload: Payload
    transaction: Transaction | None = None
    is_spared: bool = False  # mischief has had its chance


class Uplink:
    def __init__(self, traits: ChargerTraits, mischief: Mischievous | None, now_ms: int) -> None:
        self.outbox: list[str] = []
        self.is_online = self.wants_to_hang_up = False
        self.heartbeat_ms = 60_000
        self.silent_until_ms: float = -math.inf
        self.hangs_up_ms = math.inf
        self.ids = itertools.count(1)
        self._traits, self._mischief, self._spoke_ms = traits, mischief, now_ms
        self._transient: deque[Outgoing] = deque()  # lost with the connection
        self._queue: deque[Outgoing] = deque()  # kept until answered
        self._held: deque[tuple[int, Outgoing | str]] = deque()  # calls and answers that mischief sends later
        self._open: tuple[str, Outgoing, int] | None = None  # with its id, and when it was sent

    def disconnect(self) -> None:
        self.is_online = self.wants_to_hang_up = False
        self._open, self.hangs_up_ms = None, math.inf
        self.outbox.clear()
        self._transient.clear()
        self._held = deque(held for held in self._held if isinstance(held[1], Outgoing) and held[1].transaction)

    def tell(self, *calls: Call) -> None:
        self._transient += [Outgoing(*call) for call in calls]

    def enqueue(self, call: Call, transaction: Transaction) -> None:
        if call[0] == "TransactionEvent" and not self.is_online:
            call[1]["offline"] = True
        self._queue.append(Outgoing(*call, transaction))

    def answer(self, frame: str, mischief: str, now_ms: int) -> None:
        if mischief == "reorder":
            self._held.append((now_ms + HELD_MS, frame))
        elif mischief != "drop":
            self.outbox += [frame] * (1 + (mischief == "repeat"))

    def due_ms(self, now_ms: int) -> float:
        if self.wants_to_hang_up:
            return now_ms
        due_ms: float = self._open[2] + ANSWER_MS if self._open else self._spoke_ms + self.heartbeat_ms
        if self.hangs_up_ms < due_ms:
            due_ms = self.hangs_up_ms
        if self.silent_until_ms > now_ms:
            due_ms = min(due_ms, self.silent_until_ms)
        return min(due_ms, self._held[0][0]) if self._held else due_ms

    def step(self, now_ms: int) -> None:
        while self._held and self._held[0][0] <= now_ms:
            if isinstance(late := self._held.popleft()[1], str):
                self.outbox.append(late)
            else:
                (self._queue if late.transaction else self._transient).append(late)
        if now_ms - self._spoke_ms >= self.heartbeat_ms:  # any other call stands in for a heartbeat
            self._spoke_ms = now_ms
            self.tell(("Heartbeat", {}))
        if now_ms >= self.hangs_up_ms or (self._open is not None and now_ms - self._open[2] >= ANSWER_MS):
            self.wants_to_hang_up = True
        self.send_next(now_ms)

    def close_call(self, id: str, *, is_error: bool) -> Outgoing | None:
        """The call that has been answered, if it is the open one. A queued call that met an error is sent again."""
        if self._open is None or id != self._open[0]:
            return None
        call, self._open = self._open[1], None
        if is_error:
            return None
        if call.transaction:
            self._queue.popleft()
        return call

    def send_next(self, now_ms: int) -> None:
        """Send the next call, if none is open. The current status goes before queued transaction messages."""
        while (self._transient or self._queue) and self.is_online and not self._open and now_ms >= self.silent_until_ms:
            call = self._transient.popleft() if self._transient else self._queue[0]
            if (payload := self._payload(call, now_ms)) is not None:
                self._open, self._spoke_ms = (f"c{next(self.ids)}", call, now_ms), now_ms
                self.outbox.append(json.encode([2, self._open[0], call.action, payload]).decode())
            elif call.transaction:
                self._queue.popleft()

    def _payload(self, call: Outgoing, now_ms: int) -> Payload | None:
        """What goes on the wire; None if nothing does now."""
        payload, transaction = call.payload, call.transaction
        if transaction and call.action in ("StopTransaction", "MeterValues"):
            is_unknown = "unknown_transaction" in self._traits.quirks or transaction.id is None
            payload = payload | {"transactionId": -1 if is_unknown else transaction.id}
        if self._mischief is None or call.is_spared:
            return payload
        kind = self._mischief.befalls(call.action)
        if kind in ("repeat", "reorder"):
            self._held.append((now_ms + HELD_MS, replace(call, is_spared=True)))
        if kind == "drop" and transaction and transaction.id is None:
            transaction.id = -1
        if kind == "misstate":
            return self._mischief.misstated(payload)
        return None if kind in ("drop", "reorder") else payload
