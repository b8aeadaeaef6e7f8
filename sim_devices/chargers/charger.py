"""A simulated OCPP charger, without I/O. It obeys its profiles, queues messages offline, and validates its input."""

import itertools
import math
from collections import deque
from collections.abc import Callable
from datetime import datetime

from msgspec import json
from ocpp.messages import get_validator

from sim_devices.chargers.messages import Call, Messages, Payload
from sim_devices.chargers.outlet import Outlet, Transaction
from sim_devices.chargers.profiles import Profiles
from sim_devices.chargers.traits import ChargerTraits
from sim_devices.physics.car import Car

ANSWER_MS = 20_000


class SimulatedCharger:
    def __init__(
        self, traits: ChargerTraits, date_s: Callable[[int], float], now_ms: int, *, is_strict: bool = True
    ) -> None:
        """With `is_strict`, a message from the bridge that breaks the OCPP schema raises an exception."""
        self.traits, self.profiles = traits, Profiles(traits)
        self.outlets = [Outlet(number, 1e6 * number, volts=traits.volts) for number in range(1, traits.connectors + 1)]
        self.outbox: list[str] = []
        self.is_online = self.wants_to_hang_up = False
        self.ahead_s, self.reboots = traits.clock_ahead_s, 0
        self._date_s, self._now_ms, self._is_strict = date_s, now_ms, is_strict
        self._messages = Messages(traits)
        self._is_booted = self._is_unlimited = False
        self._reading_ms, self._heartbeat_ms, self._spoke_ms = 60_000, 60_000, now_ms
        self._sends_readings = not traits.quirks & {"triggered_readings", "no_readings"}
        self._transient: deque[Call] = deque()  # lost with the connection
        self._queue: deque[tuple[Call, Transaction]] = deque()  # kept until answered
        self._open_call: tuple[str, str, int, bool] | None = None  # id, action, time sent, and whether from the queue
        self._ids = itertools.count(1)

    def plug_in(self, car: Car, phases: int = 3, tag: str = "", number: int = 1) -> None:
        outlet = self.outlets[number - 1]
        outlet.car, outlet.car_phases, outlet.is_stuck = car, min(phases, self.traits.phases), False
        self._report_status(outlet)
        waits = not tag and "needs_remote_start" in self.traits.quirks
        if not waits or self.traits.version == "2.0.1":
            self._start(outlet, "" if waits else tag or "free")

    def unplug(self, number: int = 1) -> None:
        outlet = self.outlets[number - 1]
        outlet.car, transaction, outlet.transaction = None, outlet.transaction, None
        self.profiles.clear("TxProfile", number)
        if transaction:
            self._enqueue(self._messages.stop(outlet, transaction, self._now_s), transaction)
            if "reading_after_stop" in self.traits.quirks and self.traits.version == "1.6":
                self._enqueue(self._messages.reading(outlet, transaction, self._now_s), transaction)
        self._report_status(outlet)

    def state_needs(self, energy_wh: int, hours: float, number: int = 1) -> None:
        """Report the car's energy need and departure time, as a car does over ISO 15118."""
        outlet = self.outlets[number - 1]
        if outlet.transaction:
            self._enqueue(self._messages.needs(outlet, energy_wh, self._now_s + hours * 3600), outlet.transaction)

    def connect(self) -> None:
        self.disconnect()
        self.is_online = True
        if not self._is_booted and "no_boot" not in self.traits.quirks:
            self._transient.append(self._messages.boot())
        for outlet in self.outlets:
            self._report_status(outlet)

    def disconnect(self) -> None:
        self.is_online = self.wants_to_hang_up = False
        self._open_call, self.outbox = None, []
        self._transient.clear()

    def reboot(self) -> None:
        """Restart the charger. Transactions and profiles survive, as they are kept in flash."""
        self._is_unlimited = "unlimited_after_offline_reboot" in self.traits.quirks
        self._is_booted, self.wants_to_hang_up, self.reboots = False, self.is_online, self.reboots + 1
        for outlet in self.outlets:
            outlet.told = ""
        self._review_limits()

    @property
    def draw_w(self) -> float:
        return sum(outlet.car.draw_w for outlet in self.outlets if outlet.car)

    def due_ms(self) -> float:
        """When `step` next has work, unless a frame comes first."""
        due_ms: float = self._open_call[2] + ANSWER_MS if self._open_call else self._spoke_ms + self._heartbeat_ms
        for outlet in self.outlets:
            if outlet.transaction:
                reading_ms = outlet.read_ms + self._reading_ms if self._sends_readings else math.inf
                due_ms = min(due_ms, outlet.limit_ends_ms, reading_ms)
            if outlet.car:
                due_ms = min(
                    due_ms, outlet.car.due_ms(outlet.offered_a * outlet.volts * outlet.car_phases, self._now_ms)
                )
        return self._now_ms if self.wants_to_hang_up else due_ms

    def step(self, now_ms: int) -> None:
        step_ms, self._now_ms = now_ms - self._now_ms, now_ms
        for outlet in self.outlets:
            transaction, was_drawing = outlet.transaction, bool(outlet.offered_a)
            outlet.run(self._limit_a(outlet), now_ms, step_ms, self.traits.speed)
            if was_drawing and not outlet.offered_a and "no_resume" in self.traits.quirks:
                outlet.is_stuck = True
            self._report_status(outlet)
            if transaction and now_ms - outlet.read_ms >= self._reading_ms and self._sends_readings:
                outlet.read_ms = now_ms
                self._enqueue(self._messages.reading(outlet, transaction, self._now_s), transaction)
        if now_ms - self._spoke_ms >= self._heartbeat_ms:  # any other call stands in for a heartbeat
            self._spoke_ms = now_ms
            self._transient.append(("Heartbeat", {}))
        if self._open_call is not None and now_ms - self._open_call[2] >= ANSWER_MS:
            self.wants_to_hang_up = True
        self._send_next_call()

    def _limit_a(self, outlet: Outlet) -> float:
        transaction = outlet.transaction
        if not (transaction and transaction.tag and not transaction.is_refused):
            outlet.limit_a, outlet.limit_ends_ms = 0, math.inf
        elif self._now_ms >= outlet.limit_ends_ms:
            outlet.limit_a, lasts_s = self.profiles.limit_a(outlet.number, transaction.started_s, self._now_s)
            outlet.limit_a = self.traits.max_a if self._is_unlimited else outlet.limit_a
            outlet.limit_ends_ms = self._now_ms + 1000 * lasts_s - 1
        return outlet.limit_a

    def _review_limits(self) -> None:
        """Profiles, a transaction or the clock have changed, so the next step works out each limit anew."""
        for outlet in self.outlets:
            outlet.limit_ends_ms = self._now_ms

    def hear(self, text: str) -> None:
        kind, id, *rest = json.decode(text)
        if kind == 2:
            self._check_schema(2, *rest)
            answer = json.encode([3, id, self._answer_call(*rest)]).decode()
            is_garbled = "invalid_json" in self.traits.quirks and rest[0] == "GetConfiguration"
            self.outbox.append(answer.replace("[{", "[,{", 1) if is_garbled else answer)
        elif self._open_call and id == self._open_call[0]:
            (_, action, _, is_queued), self._open_call = self._open_call, None
            if kind == 3:
                self._check_schema(3, action, rest[0])
                self._take_answer(action, rest[0], self._queue.popleft()[1] if is_queued else None)
        self._send_next_call()

    def _answer_call(self, action: str, payload: Payload) -> Payload:
        place = payload.get("connectorId") or payload.get("evseId") or payload.get("evse", {}).get("id") or 0
        if place > len(self.outlets):
            return {"status": "Rejected"}
        outlet, quirks = self.outlets[place - 1], self.traits.quirks
        if action.endswith("ChargingProfile"):
            self._review_limits()
        if action == "SetChargingProfile":
            profile = payload.get("csChargingProfiles") or payload["chargingProfile"]
            transaction = outlet.transaction and outlet.transaction.id
            return {"status": "Accepted" if self.profiles.install(place, profile, transaction) else "Rejected"}
        if action == "ClearChargingProfile":
            which = payload.get("chargingProfileCriteria", payload)
            connector = which.get("connectorId", which.get("evseId"))
            was_any = self.profiles.clear(which.get("chargingProfilePurpose"), connector, which.get("stackLevel"))
            return {"status": "Accepted" if was_any else "Unknown"}
        if action in ("GetConfiguration", "GetVariables"):
            return self._abilities("W" if "watts_only" in quirks else "A", 1 if "one_period" in quirks else 24)
        elif action == "ChangeConfiguration":
            self._configure(payload["value"])
        elif action == "SetVariables":
            (wish,) = payload["setVariableData"]
            self._configure(wish.pop("attributeValue"))
            return {"setVariableResult": [wish | {"attributeStatus": "Accepted"}]}
        elif action == "TriggerMessage":
            return {"status": self._trigger(payload["requestedMessage"], outlet)}
        elif outlet.car is None or (outlet.transaction and outlet.transaction.tag):  # only a remote start is left
            return {"status": "Rejected"}
        else:
            self._start(outlet, payload.get("idTag") or payload["idToken"]["idToken"])
        return {"status": "Accepted"}

    def _abilities(self, unit: str, periods: int) -> Payload:
        if self.traits.version == "1.6":
            values = {
                "ChargingScheduleAllowedChargingRateUnit": {"A": "Current", "W": "W"}[unit],
                "ChargingScheduleMaxPeriods": periods,
                "NumberOfConnectors": len(self.outlets),
            }
            return {"configurationKey": [{"key": k, "readonly": True, "value": str(v)} for k, v in values.items()]}
        known = {"attributeStatus": "Accepted", "component": {"name": "SmartChargingCtrlr"}}
        pairs = (("RateUnit", unit), ("PeriodsPerSchedule", str(periods)))
        return {"getVariableResult": [known | {"variable": {"name": k}, "attributeValue": v} for k, v in pairs]}

    def _configure(self, value: str) -> None:
        if value.isdigit():
            self._reading_ms = int(value) * 1000
            return
        self._messages.measurands = value.split(",")
        if "reboots_on_measurands" in self.traits.quirks and len(self._messages.measurands) > 2:
            self.reboot()

    def _trigger(self, message: str, outlet: Outlet) -> str:
        if message == "MeterValues" and "no_readings" in self.traits.quirks:
            return "NotImplemented"
        if message == "StatusNotification":
            self._transient += [self._messages.status(each, self._now_s) for each in self.outlets]
        elif message == "MeterValues":
            action, payload = self._messages.reading(outlet, None, self._now_s)
            id = outlet.transaction and self.traits.version == "1.6" and outlet.transaction.id
            self._transient.append((action, payload | ({"transactionId": id} if id else {})))
        elif message == "TransactionEvent":
            if outlet.transaction is None:
                return "Rejected"
            action, payload = self._messages.event("Updated", outlet, outlet.transaction, self._now_s)
            self._enqueue((action, payload | {"evse": {"id": outlet.number}}), outlet.transaction)
        else:
            self._transient.append(self._messages.boot() if message == "BootNotification" else ("Heartbeat", {}))
        return "Accepted"

    def _take_answer(self, action: str, answer: Payload, transaction: Transaction | None) -> None:
        if "currentTime" in answer and "own_clock" not in self.traits.quirks:
            ahead_s = datetime.fromisoformat(answer["currentTime"]).timestamp() - self._date_s(self._now_ms)
            if ahead_s != self.ahead_s:
                self.ahead_s = ahead_s
                self._review_limits()
        if action == "BootNotification":
            self._is_booted, self._is_unlimited, self._heartbeat_ms = True, False, 1000 * answer["interval"]
            self._review_limits()
        if transaction:
            transaction.id = answer.get("transactionId", transaction.id)
            verdict = answer.get("idTagInfo") or answer.get("idTokenInfo")
            if verdict and verdict["status"] != "Accepted":
                transaction.is_refused = True
                self._review_limits()

    def _start(self, outlet: Outlet, tag: str) -> None:
        self._review_limits()
        if outlet.transaction:
            outlet.transaction.tag, outlet.transaction.sequence = tag, 1
            self._enqueue(self._messages.event("Updated", outlet, outlet.transaction, self._now_s), outlet.transaction)
            return
        if "register_restarts" in self.traits.quirks:
            outlet.cleared_wh, outlet.register_wh = outlet.cleared_wh + int(outlet.register_wh), 0
        outlet.transaction, outlet.read_ms = Transaction(tag, self._now_s), self._now_ms
        if self.traits.version == "2.0.1":
            outlet.transaction.id = f"t{int(self._now_s)}-{next(self._ids)}"
        self._enqueue(self._messages.start(outlet, outlet.transaction, self._now_s), outlet.transaction)

    def _report_status(self, outlet: Outlet) -> None:
        if self.is_online and outlet.status != outlet.told:
            was_free, outlet.told = outlet.told in ("", "Available"), outlet.status
            if self.traits.version == "1.6" or was_free or outlet.car is None:
                self._transient.append(self._messages.status(outlet, self._now_s))
            elif outlet.transaction:
                self._enqueue(
                    self._messages.event("Updated", outlet, outlet.transaction, self._now_s), outlet.transaction
                )

    def _enqueue(self, call: Call, transaction: Transaction) -> None:
        if call[0] == "TransactionEvent" and not self.is_online:
            call[1]["offline"] = True
        self._queue.append((call, transaction))

    def _send_next_call(self) -> None:
        """Send the next call, if none is open. The current status goes before queued transaction messages."""
        if self._open_call or not self.is_online or not (self._transient or self._queue):
            return
        is_queued = not self._transient
        (action, payload), transaction = self._queue[0] if is_queued else (self._transient.popleft(), None)
        if transaction and action in ("StopTransaction", "MeterValues"):
            is_unknown = "unknown_transaction" in self.traits.quirks
            payload = payload | ({"transactionId": -1} if is_unknown else {"transactionId": transaction.id})
        self._open_call = (f"c{next(self._ids)}", action, self._now_ms, is_queued)
        self._spoke_ms = self._now_ms
        self.outbox.append(json.encode([2, self._open_call[0], action, payload]).decode())

    def _check_schema(self, kind: int, action: str, payload: Payload) -> None:
        if self._is_strict and payload:
            get_validator(kind, action, self.traits.version).validate(payload)

    @property
    def _now_s(self) -> float:
        return self._date_s(self._now_ms) + self.ahead_s
