"""Validates the content of a board's settings.json (format 1). `gridhop board provision` runs the same code first."""

from device_firmware import fields
from device_firmware.board.pins import Pins
from device_firmware.board.settings import Settings
from device_firmware.profile import Profile
from device_firmware.request import Request

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

FORMAT = 1
MAX_MODES = 16
MAX_BREAK_MS = 200  # the cut-off may have to wait this long for a switch in progress


def read_settings(data: "dict[str, Any]") -> Settings:
    if data.get("format") != FORMAT:
        raise ValueError(f"format: this firmware reads format {FORMAT}")
    settings, pins = Settings(), Pins(fields.text(data, "chip", 20, "esp32"))
    settings.firmware = fields.text(data, "firmware", 64, "")
    _read_network(settings, data)
    _read_outputs(settings, data, pins)
    settings.led_pin = _optional_pin(pins, data, "led_pin", True)
    settings.button_pin = _optional_pin(pins, data, "button_pin", False)
    settings.plug_pin = _optional_pin(pins, data, "plug_pin", False)
    settings.meter_pin = _optional_pin(pins, data, "meter_pin", False)
    settings.pulses_per_kwh = fields.whole(data, "pulses_per_kwh", 1, 100_000, 1000)
    _read_profile(settings, dict(data))
    return settings


def _read_network(settings: Settings, data: "dict[str, Any]") -> None:
    settings.wifi_ssid = fields.text(data, "wifi_ssid", 32)
    settings.wifi_password = fields.text(data, "wifi_password", 64, "")
    settings.host = fields.text(data, "host", 253)
    settings.port = fields.whole(data, "port", 1, 65_535)
    settings.tls = fields.flag(data, "tls")
    settings.username = fields.text(data, "username", 128, "")
    settings.password = fields.text(data, "password", 256, "")
    settings.keepalive_s = fields.whole(data, "keepalive_s", 2, 3600, 20)
    settings.provisioned = [
        fields.checked_whole(n, "provisioned", 0, 9999) for n in fields.items(data, "provisioned", 3, 3)
    ]


def _read_outputs(settings: Settings, data: "dict[str, Any]", pins: Pins) -> None:
    settings.pwm_pin = _optional_pin(pins, data, "pwm_pin", True)
    settings.pwm_hz = fields.whole(data, "pwm_hz", 1, 100_000, 1000)
    settings.off_duty = fields.whole(data, "off_duty", 0, 65_535, 0)
    settings.active_low = fields.flag(data, "active_low")
    settings.break_ms = fields.whole(data, "break_ms", 0, MAX_BREAK_MS, 50)
    settings.relays = {}
    settings.duties = {}
    for item in fields.items(data, "modes", 1, MAX_MODES):
        mode = fields.record(item, "modes")
        mode_w = fields.whole(mode, "w", 1, fields.MAX_POWER_W)
        if mode_w in settings.relays or mode_w in settings.duties:
            raise ValueError(f"modes: {mode_w} W is listed twice")
        if ("pins" if settings.pwm_pin is None else "duty") not in mode or ("pins" in mode and "duty" in mode):
            raise ValueError("modes: give each mode its pins, or set pwm_pin and give each a duty")
        if settings.pwm_pin is None:
            settings.relays[mode_w] = [pins.claim(n, "modes", True) for n in fields.items(mode, "pins", 1, 16)]
        else:
            settings.duties[mode_w] = fields.whole(mode, "duty", 0, 65_535)


def _read_profile(settings: Settings, data: "dict[str, Any]") -> None:
    modes_w = sorted(settings.relays or settings.duties)
    defaults = dict(fields.record(data.get("defaults"), "defaults"))
    defaults["modes_w"] = modes_w
    data.update({"defaults": defaults, "kind": "board", "metered": settings.meter_pin is not None})
    settings.profile = Profile(data)
    sample = {"id": "default"}
    sample.update(defaults)
    mobile = Request(sample).mobile
    if settings.profile.safe_w and (mobile or settings.profile.safe_w not in modes_w):
        raise ValueError("the safe mode must be one of the modes, and a mobile board cannot have one")
    if settings.profile.waits_for_plug and settings.plug_pin is None and settings.button_pin is None:
        raise ValueError("waits_for_plug: set a plug_pin or a button_pin too")


def _optional_pin(pins: Pins, data: "dict[str, Any]", name: str, output: bool) -> int | None:
    return None if data.get(name) is None else pins.claim(data[name], name, output)
