"""The driver for Tasmota relays. The timer is `PulseTime`, a stored setting that applies however it is switched on."""

from typing import Any

from aggregator_service.protocol.messages import RefusedError, decode
from aggregator_service.settings.relays import RelayConfig
from device_bridges.relays.driver import Command, Observation, amount

MAX_BYTES = 65_536
_STATES = {"ON": True, "1": True, "OFF": False, "0": False}


class Tasmota:
    keeps_timer = True

    def __init__(self, config: RelayConfig) -> None:
        self._topic, self._channel = config.topic, config.channel
        self.topics = [*(f"stat/{self._topic}/{name}" for name in ("RESULT", "STATUS10")), f"tele/{self._topic}/LWT"]
        self._has_sockets: bool | None = None  # whether the device has several relays; None until it has said

    def prepare(self, timer_s: int) -> list[Command]:
        """Set the power-on state and the timer. `SetOption0 0` stops each switching from being written to flash."""
        pulse = 10 * timer_s if timer_s < 12 else 100 + timer_s  # tenths up to 111, then seconds plus 100
        return [
            self._command("State", ""),  # the answer lists every relay of the device
            self._command("SetOption0", 0),
            self._command("PowerOnState", 0),
            self._channel_command("PulseTime", pulse),
        ]

    def switch_on(self, timer_s: int) -> list[Command]:
        return [self._channel_command("Power", 1), self._channel_command("PulseTime", ""), self._command("Status", 10)]

    def switch_off(self) -> list[Command]:
        return [self._channel_command("Power", 0), self._command("Status", 10)]

    def poll(self) -> list[Command]:
        return [self._channel_command("Power", ""), self._command("Status", 10)]

    def read(self, topic: str, payload: bytes) -> Observation | None:
        if topic == self.topics[2]:
            return Observation(has_restarted=True) if payload == b"Online" else None
        try:
            message = decode(payload, dict[str, Any], MAX_BYTES)
        except RefusedError:
            return None
        if isinstance(sensors := message.get("StatusSNS"), dict) and isinstance(energy := sensors.get("ENERGY"), dict):
            has_channels = isinstance(energy.get("Power"), list)
            total_kwh = self._channel_value(energy.get("Total"), is_shared=has_channels)
            return Observation(
                power_w=self._channel_value(energy.get("Power")),
                total_wh=total_kwh and total_kwh * 1000,
                is_sensor_shared=not has_channels and (self._channel > 1 or bool(self._has_sockets)),
            )
        if isinstance(timer := message.get(f"PulseTime{self._channel}"), dict):
            pulse = amount(timer.get("Set")) or 0
            return Observation(timer_s=pulse / 10 if pulse < 112 else pulse - 100)
        if "Uptime" in message:
            self._has_sockets = "POWER2" in message
        elif "POWER1" in message and self._has_sockets is None:  # a single relay is usually just POWER
            self._has_sockets = True
        state = message.get(f"POWER{self._channel}", message.get("POWER") if self._channel == 1 else None)
        if state is not None and str(state).upper() not in _STATES:
            return Observation(error=f"its state is {str(state)[:20]!r}; set StateText1 OFF and StateText2 ON")
        return None if state is None else Observation(is_on=_STATES[str(state).upper()], error="")

    def _channel_value(self, value: object, *, is_shared: bool = False) -> float | None:
        """This channel's figure. With several channels Tasmota sends a list, and a single number is then their sum."""
        if isinstance(value, list):
            return amount(value[self._channel - 1]) if len(value) >= self._channel else None
        return None if is_shared else amount(value)

    def _channel_command(self, name: str, value: object) -> Command:
        return self._command(f"{name}{self._channel}", value)

    def _command(self, name: str, value: object) -> Command:
        return f"cmnd/{self._topic}/{name}", str(value).encode()
