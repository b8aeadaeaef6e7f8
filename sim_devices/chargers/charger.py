"""A simulated OCPP charger, without I/O. It obeys its profiles, queues messages offline, and validates its input."""

from collections import Counter
from collections.abc import Callable

from msgspec import json
from ocpp.messages import get_validator

from sim_devices.chargers.answers import ACCEPTED, REJECTED, Answers
from sim_devices.chargers.messages import Payload
from sim_devices.chargers.rules import broken_rule
from sim_devices.chargers.station import Station
from sim_devices.chargers.traits import ChargerTraits


class SimulatedCharger(Station):
    """A `Station` that hears frames. Its own frames gather in `outbox`."""

    def __init__(
        self, traits: ChargerTraits, date_s: Callable[[int], float], now_ms: int, *, is_strict: bool = True
    ) -> None:
        """With `is_strict`, a message from the bridge that breaks the OCPP schema raises an exception.

        A call that breaks another rule of OCPP is then rejected, and the rule is noted in `broken_rules`.
        """
        super().__init__(traits, date_s, now_ms)
        self.outbox = self.uplink.outbox
        self.calls: Counter[str] = Counter()  # that it has heard, by action
        self.broken_rules: Counter[str] = Counter()
        self._is_strict, self._handlers = is_strict, Answers(self).handlers

    @property
    def is_online(self) -> bool:
        return self.uplink.is_online

    @property
    def wants_to_hang_up(self) -> bool:
        return self.uplink.wants_to_hang_up

    def hear(self, text: str) -> None:
        kind, id, *rest = json.decode(text)
        if kind == 2:
            self._hear_call(id, *rest)
        elif call := self.uplink.close_call(id, is_error=kind != 3):
            self._check_schema(3, call.action, rest[0])
            self.take_answer(call, rest[0])
        self.uplink.send_next(self.now_ms)

    def _hear_call(self, id: str, action: str, payload: Payload) -> None:
        self._check_schema(2, action, payload)
        self.calls[action] += 1
        mischief = self.mischief.befalls(action) if self.mischief else ""
        if self.now_ms < self.uplink.silent_until_ms:
            self.uplink.wants_to_hang_up |= "late_boot" in self.traits.quirks
            return
        if mischief == "ignore" or self._is_deaf_to(action):
            return
        if action not in self._handlers:
            frame = [4, id, "NotImplemented", "", {}]
        elif action == "SetChargingProfile" and "profile_call_error" in self.traits.quirks:
            frame = [4, id, "PropertyConstraintViolation", "the profile failed validation", {}]
        elif mischief == "misstate":
            frame = [3, id, self._misstate(action, payload)]
        else:
            frame = [3, id, self._answer(action, payload)]
        text = json.encode(frame).decode()
        is_garbled = "invalid_json" in self.traits.quirks and action == "GetConfiguration"
        self.uplink.answer(text.replace("[{", "[,{", 1) if is_garbled else text, mischief, self.now_ms)

    def _is_deaf_to(self, action: str) -> bool:
        quirks = self.traits.quirks
        if "ignores_get_configuration" in quirks and action in ("GetConfiguration", "GetVariables"):
            return True
        return "deaf_after_reconnect" in quirks and self.connections > 1

    def _answer(self, action: str, payload: Payload) -> Payload:
        if self._is_strict and (rule := broken_rule(self.traits, action, payload, self.profiles.stored.values())):
            self.broken_rules[rule] += 1
            return {
                "status": {"ClearChargingProfile": "Unknown", "UnlockConnector": "NotSupported"}.get(action, "Rejected")
            }
        return self._handlers[action](payload)

    def _misstate(self, action: str, payload: Payload) -> Payload:
        """A charger with an even seed accepts and does nothing. One with an odd seed acts, and says that it has not."""
        if self.traits.seed % 2 == 0:
            return ACCEPTED
        self._answer(action, payload)
        return REJECTED

    def _check_schema(self, kind: int, action: str, payload: Payload) -> None:
        if self._is_strict and payload:
            get_validator(kind, action, self.traits.version).validate(payload)
