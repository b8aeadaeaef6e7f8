"""The record of a board's network and wiring settings, which `settings_reader` fills from settings.json."""

from device_firmware.profile import Profile

FILE = "settings.json"
CA_FILE = "ca.der"


class Settings:
    profile: Profile
    firmware: str  # the version that was provisioned

    wifi_ssid: str
    wifi_password: str
    host: str
    port: int
    tls: bool
    username: str
    password: str
    keepalive_s: int
    provisioned: list[int]  # year, month and day

    relays: dict[int, list[int]]  # for each mode, the pins that are on
    duties: dict[int, int]
    pwm_pin: int | None
    pwm_hz: int
    off_duty: int
    active_low: bool
    break_ms: int

    led_pin: int | None
    button_pin: int | None
    plug_pin: int | None
    meter_pin: int | None
    pulses_per_kwh: int
