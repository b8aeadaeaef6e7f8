"""The driver for Shelly relays of the second generation or later, using RPC over MQTT."""

from typing import Any

from aggregator_service.protocol.messages import RefusedError, decode, encode
from aggregator_service.settings.relays import RelayConfig
from device_bridges.relays.driver import Command, Observation, amount

MAX_BYTES = 65_536


class Shelly:
    keeps_timer = False

    def __init__(self, config: RelayConfig) -> None:
        self._prefix, self._source, self._switch = config.topic, config.source, config.channel - 1
        self.topics = [f"{self._source}/rpc", f"{self._prefix}/events/rpc", f"{self._prefix}/online"]
        self._id = 0
        self._setting_id = 0  # of the latest call that only changes a setting

    def prepare(self, timer_s: int) -> list[Command]:
        command = self._call("Switch.SetConfig", config={"initial_state": "off"})
        self._setting_id = self._id
        return [command]

    def switch_on(self, timer_s: int) -> list[Command]:
        return [self._call("Switch.Set", on=True, toggle_after=timer_s), *self.poll()]

    def switch_off(self) -> list[Command]:
        return [self._call("Switch.Set", on=False), *self.poll()]  # `toggle_after` would switch it on again

    def poll(self) -> list[Command]:
        return [self._call("Switch.GetStatus")]

    def read(self, topic: str, payload: bytes) -> Observation | None:
        if topic == self.topics[2]:
            return Observation(has_restarted=True) if payload == b"true" else None
        try:
            message = decode(payload, dict[str, Any], MAX_BYTES)
        except RefusedError:
            return None
        if isinstance(error := message.get("error"), dict):
            text = str(error.get("message"))[:100]
            if message.get("id") == self._setting_id:
                return Observation(warning=f"The relay could not be set to start switched off: {text}")
            return Observation(error=text)
        is_whole, changes = topic == self.topics[0], message.get("params")
        status = (
            message.get("result") if is_whole else isinstance(changes, dict) and changes.get(f"switch:{self._switch}")
        )
        if not isinstance(status, dict):
            return None
        is_on, energy = status.get("output"), status.get("aenergy")
        errors = status.get("errors", [] if is_whole and is_on is not None else None)
        return Observation(
            is_on=is_on if isinstance(is_on, bool) else None,
            timer_s=(amount(status.get("timer_duration")) or 0) if is_whole and is_on is True else None,
            timer_id=status.get("timer_started_at"),
            power_w=amount(status.get("apower")),
            total_wh=amount(energy.get("total")) if isinstance(energy, dict) else None,
            error=", ".join(map(str, errors))[:100] if isinstance(errors, list) else None,
        )

    def _call(self, method: str, **params: object) -> Command:
        self._id += 1
        call = {"id": self._id, "src": self._source, "method": method, "params": {"id": self._switch, **params}}
        return f"{self._prefix}/rpc", encode(call)
