"""The settings and the saved state that each release left on a board."""

import json

import pytest

from aggregator_service.mqtt.broker_address import parse_url
from device_firmware.agent import Agent
from device_firmware.board import state_reader
from device_firmware.board.settings_reader import read_settings
from gridhop.board.board_file import board_settings, load_board_file

HEATER = {
    "network": ("workshop", "throwaway-wifi", "127.0.0.1", 8884, True, "heater", "throwaway", 45),
    "outputs": ({1000: [25], 2000: [26], 3000: [25, 26]}, True, 80, {}, None, 1000, 0),
    "pins": (13, 14, None, 33, 800),
    "profile": ("heater", "x", True, 2, False, 1000),
    "reported": {"name": "Kjøkken", "kind": "board", "safe_w": 1000, "settle_ms": 1500, "ramp_ms": 2500}
    | {"min_on_ms": 120_000, "min_off_ms": 60_000},
    "defaults": {"energy_wh": 8000, "due_ms": 21_600_000, "modes_w": [1000, 2000, 3000], "criticality": 2.5}
    | {"mobile": False, "onboard_wh": 0, "interruptible": False},
    "place": ("x", 1000, None, 0),
    "progress": {"id": "r7", "remaining_wh": 7900, "due_ms": 21_480_000, "onboard_wh": 100},
}
CAR = {
    "network": ("yard", "", "127.0.0.1", 1884, False, "", "", 20),
    "outputs": ({}, False, 50, {3700: 17_498, 7400: 34_930}, 27, 980, 65_535),
    "pins": (None, None, 4, None, 1000),
    "profile": ("car", "x", False, 1, True, 0),
    "reported": {"kind": "board"},
    "defaults": {"energy_wh": 20_000, "due_ms": 14_400_000, "modes_w": [3700, 7400], "criticality": 1.8}
    | {"mobile": True, "onboard_wh": 5000, "interruptible": True},
    "place": ("y", 0, 690_000, 2),
    "progress": {"id": "r7", "remaining_wh": 20_627, "due_ms": 14_280_000, "onboard_wh": 4373},
}
each_board = pytest.mark.parametrize(("name", "expected"), [("heater", HEATER), ("car", CAR)], ids=["heater", "car"])


def values(record, names):
    return tuple(getattr(record, name) for name in names.split())


def from_the_board(folder):
    return read_settings(json.loads((folder / "settings.json").read_bytes()))


def from_the_toml(folder):
    board = load_board_file(folder / "board.toml", {})
    return read_settings(board_settings(board, parse_url(board.broker, "broker"), "esp32", 1))


@each_board
@pytest.mark.parametrize("read", [from_the_board, from_the_toml])
def test_a_boards_settings_open_whole(stored, read, name, expected):
    settings = read(stored / "boards" / name)
    profile = settings.profile
    network = "wifi_ssid wifi_password host port tls username password keepalive_s"
    assert values(settings, network) == expected["network"]
    assert values(settings, "relays active_low break_ms duties pwm_pin pwm_hz off_duty") == expected["outputs"]
    assert values(settings, "led_pin button_pin plug_pin meter_pin pulses_per_kwh") == expected["pins"]
    assert values(profile, "device site metered speed waits_for_plug safe_w") == expected["profile"]
    assert profile.reported.items() >= expected["reported"].items()
    assert profile.defaults.items() >= expected["defaults"].items()


def test_a_board_keeps_the_date_and_the_authority_that_its_tls_needs(stored):
    folder = stored / "boards" / "heater"
    assert from_the_board(folder).provisioned == json.loads((folder / "settings.json").read_bytes())["provisioned"]
    assert load_board_file(folder / "board.toml", {}).ca == str(folder / "ca.pem")


@each_board
def test_a_board_goes_on_from_its_saved_state(stored, monkeypatch, name, expected):
    folder = stored / "boards" / name
    monkeypatch.chdir(folder)
    agent = Agent(from_the_board(folder).profile, "b", lambda _topic, _payload: None, 0)
    state_reader.load(agent)
    assert values(agent, "site safe_w trip_ms route_number") == expected["place"]
    assert agent.request.as_dict().items() >= (expected["defaults"] | expected["progress"]).items()
