"""The board's settings.json, format 1. The host checks it with this same code before it provisions."""

from device_firmware import fields
from device_firmware.board.pins import Pins
from device_firmware.profile import Profile
from device_firmware.request import Request

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

FORMAT = 1
FILE = "settings.json"
CA_FILE = "ca.der"
MAX_MODES = 16
MAX_BREAK_MS = 200  # the cut-off may have to wait this long for a switch in progress


class Settings:
    def __init__(self, data: "dict[str, Any]") -> None:
        if data.get("format") != FORMAT:
            raise ValueError(f"format: this firmware reads format {FORMAT}")
        self._pins = Pins(fields.text(data, "chip", 20, "esp32"))
        self._read_network(data)
        self._read_outputs(data)
        self.led_pin = self._optional_pin(data, "led_pin", True)
        self.button_pin = self._optional_pin(data, "button_pin", False)
        self.plug_pin = self._optional_pin(data, "plug_pin", False)
        self.meter_pin = self._optional_pin(data, "meter_pin", False)
        self.pulses_per_kwh = fields.whole(data, "pulses_per_kwh", 1, 100_000, 1000)
        self._read_profile(dict(data))

    def _read_network(self, data: "dict[str, Any]") -> None:
        self.wifi_ssid = fields.text(data, "wifi_ssid", 32)
        self.wifi_password = fields.text(data, "wifi_password", 64, "")
        self.host = fields.text(data, "host", 253)
        self.port = fields.whole(data, "port", 1, 65_535)
        self.tls = fields.flag(data, "tls")
        self.username = fields.text(data, "username", 128, "")
        self.password = fields.text(data, "password", 256, "")
        self.keepalive_s = fields.whole(data, "keepalive_s", 2, 3600, 20)
        self.provisioned = [
            fields.checked_whole(n, "provisioned", 0, 9999) for n in fields.items(data, "provisioned", 3, 3)
        ]

    def _read_outputs(self, data: "dict[str, Any]") -> None:
        self.pwm_pin = self._optional_pin(data, "pwm_pin", True)
        self.pwm_hz = fields.whole(data, "pwm_hz", 1, 100_000, 1000)
        self.off_duty = fields.whole(data, "off_duty", 0, 65_535, 0)
        self.active_low = fields.flag(data, "active_low")
        self.break_ms = fields.whole(data, "break_ms", 0, MAX_BREAK_MS, 50)
        self.relays: dict[int, list[int]] = {}  # for each mode, the pins that are on
        self.duties: dict[int, int] = {}
        for item in fields.items(data, "modes", 1, MAX_MODES):
            mode = fields.record(item, "modes")
            mode_w = fields.whole(mode, "w", 1, fields.MAX_POWER_W)
            if mode_w in self.relays or mode_w in self.duties:
                raise ValueError(f"modes: {mode_w} W stands twice")
            if ("pins" if self.pwm_pin is None else "duty") not in mode or ("pins" in mode and "duty" in mode):
                raise ValueError("modes: give each its pins, or set pwm_pin and give each a duty")
            if self.pwm_pin is None:
                self.relays[mode_w] = [self._pins.claim(n, "modes", True) for n in fields.items(mode, "pins", 1, 16)]
            else:
                self.duties[mode_w] = fields.whole(mode, "duty", 0, 65_535)

    def _read_profile(self, data: "dict[str, Any]") -> None:
        modes_w = sorted(self.relays or self.duties)
        defaults = dict(fields.record(data.get("defaults"), "defaults"))
        defaults["modes_w"] = modes_w
        data.update({"defaults": defaults, "kind": "board", "metered": self.meter_pin is not None})
        self.profile = Profile(data)
        sample = {"id": "default"}
        sample.update(defaults)
        mobile = Request(sample).mobile
        if self.profile.safe_w and (mobile or self.profile.safe_w not in modes_w):
            raise ValueError("safe mode: it must be one of the modes, on a board that is not mobile")
        if self.profile.waits_for_plug and self.plug_pin is None and self.button_pin is None:
            raise ValueError("waits_for_plug: it needs a plug_pin or a button_pin")

    def _optional_pin(self, data: "dict[str, Any]", name: str, output: bool) -> int | None:
        return None if data.get(name) is None else self._pins.claim(data[name], name, output)
