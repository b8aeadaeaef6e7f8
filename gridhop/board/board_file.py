"""The TOML file in which a person describes a board, format 1, and its translation to the board's settings."""

from datetime import UTC, datetime
from pathlib import Path
from typing import Annotated, Any

from msgspec import Meta, Struct, field
from msgspec.structs import asdict, replace

from aggregator_service.errors import InputError
from aggregator_service.mqtt.broker_address import BrokerAddress
from aggregator_service.protocol.messages import Id
from aggregator_service.protocol.units import MS_PER_HOUR, Amount, milli_up
from aggregator_service.settings.documents import read_toml, to_record
from device_firmware.board import settings_reader
from device_firmware.board.pins import CHIPS

FORMAT = 1
# The pins of the three LEDs, of the status LED and of the dev board's BOOT button.
TESTBEDS = {
    "esp32": ((25, 26, 27), 2, 0),
    "esp32s2": ((4, 5, 6), 7, 0),
    "esp32s3": ((4, 5, 6), 7, 0),
    "esp32c3": ((4, 5, 6), 7, 9),
}

Positive = Annotated[float, Meta(ge=0.001, le=1e6)]
Percent = Annotated[float, Meta(ge=0, le=100)]
Settle = Annotated[float, Meta(ge=0, le=600)]
Dwell = Annotated[float, Meta(ge=0, le=86_400)]


class Mode(Struct, frozen=True):
    kw: Positive
    pins: tuple[int, ...] | None = None
    duty_percent: Percent | None = None


class DefaultRequest(Struct, frozen=True):
    energy_kwh: Positive = 20
    hours: Positive = 4
    criticality: Annotated[float, Meta(ge=0, le=100)] = 1.8
    mobile: bool = False
    onboard_kwh: Amount = 5
    interruptible: bool = True


class Wiring(Struct, frozen=True):
    """The `[wiring]` table. Where `modes`, `led_pin` or `button_pin` is None, the testbed's wiring applies."""

    modes: tuple[Mode, ...] | None = None
    active_low: bool = False
    break_ms: int = 50
    pwm_pin: int | None = None
    pwm_hz: int = 1000
    off_duty_percent: Percent = 0
    led_pin: int | bool | None = None  # false for none
    button_pin: int | bool | None = None
    plug_pin: int | None = None
    meter_pin: int | None = None
    pulses_per_kwh: int = 1000


class BoardFile(Struct, frozen=True):
    device: Id
    site: Id
    wifi_ssid: str
    format: Annotated[int, Meta(ge=FORMAT, le=FORMAT)] = FORMAT
    wifi_password: str | None = None
    broker: str | None = None
    ca: str | None = None
    name: str = ""
    speed: int | None = None
    safe_kw: Amount = 0
    waits_for_plug: bool = False
    keepalive_seconds: int = 20
    settle_seconds: Settle = 0
    ramp_seconds: Settle = 0
    min_on_seconds: Dwell = 0
    min_off_seconds: Dwell = 0
    wiring: Wiring = field(default_factory=Wiring)
    request: DefaultRequest = field(default_factory=DefaultRequest)


def load_board_file(path: Path | None, overrides: dict[str, Any]) -> BoardFile:
    data = read_toml(path) if path else {}
    if path and isinstance(data.get("ca"), str):
        data["ca"] = str(path.parent / data["ca"])
    data |= {key: value for key, value in overrides.items() if value is not None}
    if absent := [key for key in ("device", "site", "wifi_ssid") if key not in data]:
        raise InputError(f"{absent[0]}: give it in a settings file, or with --{absent[0].replace('_', '-')}")
    return to_record(data, BoardFile, path or "the flags")


def board_settings(board: BoardFile, broker: BrokerAddress, chip: str, speed: int) -> dict[str, Any]:
    """The content of the board's settings.json, checked as the firmware will check it."""
    wiring, request = _completed(board.wiring, chip), board.request
    data = {
        "format": settings_reader.FORMAT,
        "chip": chip,
        "provisioned": list(datetime.now(UTC).timetuple()[:3]),
        "speed": board.speed or speed,
        **{
            key: getattr(board, key)
            for key in ("device", "site", "name", "wifi_ssid", "wifi_password", "waits_for_plug")
        },
        **{key: getattr(broker, key) for key in ("host", "port", "tls", "username", "password")},
        **{f"{key}_ms": milli_up(getattr(board, f"{key}_seconds")) for key in ("settle", "ramp", "min_on", "min_off")},
        **{key: value for key, value in asdict(wiring).items() if value is not False and key != "off_duty_percent"},
        "keepalive_s": board.keepalive_seconds,
        "safe_w": milli_up(board.safe_kw),
        "off_duty": _duty(wiring.off_duty_percent),
        "modes": [_mode(mode) for mode in wiring.modes or ()],
        "defaults": {
            "energy_wh": milli_up(request.energy_kwh),
            "due_ms": round(request.hours * MS_PER_HOUR),
            "onboard_wh": milli_up(request.onboard_kwh),
            **{key: getattr(request, key) for key in ("criticality", "mobile", "interruptible")},
        },
    }
    data = {key: value for key, value in data.items() if value is not None}
    try:
        settings_reader.read_settings(data)
    except ValueError as error:
        raise InputError(f"the settings of {board.device}: {error}") from error
    return data


def check_for_some_chip(board: BoardFile, broker: BrokerAddress) -> None:
    """Refuse settings that fit no supported chip. This needs no board, so a running board is not stopped in vain."""
    errors = []
    for chip in CHIPS:
        try:
            board_settings(board, broker, chip, 1)
            return
        except InputError as error:
            errors.append(error)
    raise next((error for error in errors if "GPIO" not in str(error)), errors[0])


def _completed(wiring: Wiring, chip: str) -> Wiring:
    """Fill in the testbed's pins. A file that lists its own modes gets the plain ESP32's defaults on every chip."""
    (one, two, three), led_pin, button_pin = TESTBEDS.get(chip if wiring.modes is None else "", TESTBEDS["esp32"])
    modes = (Mode(3.7, (one,)), Mode(7.4, (one, two)), Mode(11, (one, two, three)))
    usual = {"modes": modes, "led_pin": led_pin, "button_pin": button_pin}
    return replace(wiring, **{key: value for key, value in usual.items() if getattr(wiring, key) is None})


def _mode(mode: Mode) -> dict[str, Any]:
    data: dict[str, Any] = {"w": milli_up(mode.kw)}
    if mode.pins is not None:
        data["pins"] = list(mode.pins)
    if mode.duty_percent is not None:
        data["duty"] = _duty(mode.duty_percent)
    return data


def _duty(percent: float) -> int:
    return round(percent / 100 * 65_535)
