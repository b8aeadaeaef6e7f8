"""Simulated Shelly and Tasmota relays, as their makers' documents describe them. They share no code with the bridge."""

import json
import math
from collections.abc import Callable
from typing import Any

Publish = Callable[[str, bytes], None]


class _Relay:
    def __init__(self, topic: str, load_w: float, publish: Publish) -> None:
        self.topic, self.load_w = topic, load_w
        self.is_on, self.total_wh, self.switchings = False, 12_345.0, 0
        self.trips_above_w = math.inf  # the relay's own protection switches a larger load off
        self._publish, self._now_ms = publish, 0
        self._off_ms = math.inf
        self._shown_w = 0.0  # the power as shown by a sensor that is read once a second

    @property
    def draw_w(self) -> float:
        return self.load_w * self.is_on

    @property
    def sensed_w(self) -> float:
        return self.draw_w

    def step(self, now_ms: int) -> None:
        if now_ms // 1000 != self._now_ms // 1000:
            self._shown_w = self.sensed_w
        self.total_wh += self.sensed_w * (now_ms - self._now_ms) / 3_600_000
        self._now_ms = now_ms
        if now_ms >= self._off_ms:
            self.switch(is_on=False)
        elif self.draw_w > self.trips_above_w:
            self.trip()

    def trip(self) -> None:
        self.switch(is_on=False)

    def switch(self, *, is_on: bool) -> None:
        """Switch the relay, as its own button would."""
        self.switchings += is_on != self.is_on
        self.is_on, self._off_ms = is_on, math.inf

    def _say(self, topic: str, message: dict[str, Any]) -> None:
        self._publish(topic, json.dumps(message).encode())


class SimulatedShelly(_Relay):
    has_timer = restarts_timer = True
    initial_state = "match_input"
    errors: tuple[str, ...] = ()  # kept until the relay is next switched on
    _timer: dict[str, float]

    @property
    def filters(self) -> list[str]:
        return [f"{self.topic}/rpc"]

    def trip(self) -> None:
        self.errors = ("overpower",)
        super().trip()

    def switch(self, *, is_on: bool) -> None:
        self.errors = () if is_on else self.errors
        if is_on != self.is_on:
            status = {"id": 0, "output": is_on, **({"errors": self.errors} if self.errors else {})}
            change = {"ts": self._now_ms / 1000, "switch:0": status}
            self._say(f"{self.topic}/events/rpc", {"method": "NotifyStatus", "params": change})
        super().switch(is_on=is_on)
        self._timer = {}

    def hear(self, _topic: str, payload: bytes) -> None:
        call = json.loads(payload)
        params, result = call["params"], dict[str, Any]()
        if call["method"] == "Switch.Set":
            result = {"was_on": self.is_on}
            if self.restarts_timer or not (self.is_on and params["on"]):
                self.switch(is_on=params["on"])
                if self.has_timer and params["on"] and "toggle_after" in params:
                    self._off_ms = self._now_ms + 1000 * params["toggle_after"]
                    self._timer = {"timer_started_at": self._now_ms / 1000, "timer_duration": params["toggle_after"]}
        elif call["method"] == "Switch.SetConfig":
            self.initial_state, result = params["config"]["initial_state"], {"restart_required": False}
        else:
            result = {
                "id": 0,
                "output": self.is_on,
                "apower": self.draw_w,
                "aenergy": {"total": round(self.total_wh, 3)},
            }
            result |= self._timer if self.is_on else {}
            result |= {"errors": self.errors} if self.errors else {}
        self._say(f"{call['src']}/rpc", {"id": call["id"], "src": self.topic, "dst": call["src"], "result": result})


class SimulatedTasmota(_Relay):
    has_timer = True
    pulse_time = 0
    saves_state, power_on_state = True, 3
    other_sockets_w: float | None = None  # makes it the first socket of a strip that has one sensor for all

    @property
    def sensed_w(self) -> float:
        return self.draw_w + (self.other_sockets_w or 0)

    @property
    def filters(self) -> list[str]:
        return [f"cmnd/{self.topic}/#"]

    def switch(self, *, is_on: bool) -> None:
        super().switch(is_on=is_on)
        if is_on and self.pulse_time:
            self._off_ms = self._now_ms + (
                self.pulse_time * 100 if self.pulse_time < 112 else (self.pulse_time - 100) * 1000
            )
        self._result(self._power())

    def hear(self, topic: str, payload: bytes) -> None:
        command, value = topic.rpartition("/")[2], int(payload) if payload else None
        if command == "Power1" and value is not None:
            self.switch(is_on=bool(value))
        elif command == "Power1":
            self._result(self._power())
        elif command == "State":
            others = {} if self.other_sockets_w is None else {"POWER2": "ON" if self.other_sockets_w else "OFF"}
            self._result({"Uptime": "0T01:00:00", **self._power(), **others})
        elif command == "PulseTime1":
            self.pulse_time = self.pulse_time if value is None else value * self.has_timer
            self._result({"PulseTime1": {"Set": self.pulse_time, "Remaining": self.pulse_time * self.is_on}})
        elif command == "SetOption0":
            self.saves_state = bool(value)
        elif command == "PowerOnState":
            self.power_on_state = value or 0
        elif (command, value) == ("Status", 10):
            energy = {"Total": round(self.total_wh / 1000, 3), "Power": round(self._shown_w), "Voltage": 230}
            self._say(f"stat/{self.topic}/STATUS10", {"StatusSNS": {"ENERGY": energy}})

    def _power(self) -> dict[str, str]:
        return {"POWER" if self.other_sockets_w is None else "POWER1": "ON" if self.is_on else "OFF"}

    def _result(self, message: dict[str, Any]) -> None:
        self._say(f"stat/{self.topic}/RESULT", message)
