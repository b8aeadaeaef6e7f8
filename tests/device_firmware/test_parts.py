"""The firmware's commands, saved state and pulse meter on CPython, and that each file compiles for the ESP32."""

import json
import subprocess

import pytest

from device_firmware.board import saved_state, state_reader
from device_firmware.board.meter import PulseMeter
from tests.support.agents import Device
from tests.support.builders import HOUR_MS
from tests.support.tools import REPOSITORY, tool

DEFAULTS = {"defaults": {"energy_wh": 5000, "due_ms": HOUR_MS, "modes_w": [3000, 10_000]}}


def test_every_file_compiles_for_the_esp32(tmp_path):
    sources = list((REPOSITORY / "device_firmware").rglob("*.py"))
    assert len(sources) > 20
    for source in sources:
        subprocess.run([tool("mpy-cross"), "-march=xtensawin", "-o", tmp_path / "out.mpy", source], check=True)


def answer(device, **command):
    device.hear("devices/d/command", command)
    return device.sent[-1][1]


def test_a_change_keeps_the_progress_and_may_come_twice():
    device = Device(DEFAULTS, remaining_wh=15_000)
    for _ in range(2):
        assert answer(device, do="change", energy_wh=30_000, ref="7") == {"ok": True, "ref": "7"}
    assert (device.agent.request.energy_wh, device.agent.request.remaining_wh) == (30_000, 25_000)


def test_a_repeated_start_does_not_begin_again():
    device = Device(DEFAULTS, remaining_wh=0)
    assert answer(device, do="start", id="r")["ok"]
    assert not device.agent.needs_energy
    assert answer(device, do="start", id="next")["ok"]
    assert device.agent.request.remaining_wh == 5000


@pytest.mark.parametrize(
    ("remaining_wh", "command", "reason"),
    [
        (1, {"do": "start"}, "a request is open"),
        (1, {"do": "cancel", "id": "other"}, "no such open request"),
        (1, {"do": "change", "energy_wh": -1}, "energy_wh"),
        (0, {"do": "start", "modes_w": [99_000]}, "this device has only"),
        (0, {"do": "explode"}, "expected start, change or cancel"),
    ],
)
def test_a_bad_command_gets_its_reason_and_changes_nothing(remaining_wh, command, reason):
    device = Device(DEFAULTS, remaining_wh=remaining_wh)
    before = device.agent.request.as_dict()
    assert reason in answer(device, **command)["reason"]
    assert device.agent.request.as_dict() == before


def test_the_flash_is_spared(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    state = tmp_path / saved_state.FILE

    def writes_in_an_hour(changing):
        agent, writes = Device(DEFAULTS).agent, 0
        saver = saved_state.Saver(agent, saved_state.write, 0)
        for now_ms in range(0, HOUR_MS, 1000):
            agent.revision += changing
            saver.tick(now_ms)
            writes += state.exists()
            state.unlink(missing_ok=True)
        return writes

    assert (writes_in_an_hour(False), writes_in_an_hour(True)) == (11, 130)


def test_a_new_request_is_saved_at_once_even_after_a_burst_of_changes():
    agent, written = Device(DEFAULTS).agent, []
    saver = saved_state.Saver(agent, written.append, 0)
    for now_ms in range(30):
        agent.start(None, now_ms)
        saver.tick(now_ms)
    agent.obey({"do": "start", "id": "new"}, 30)
    saver.tick(30)
    assert (len(written), json.loads(written[-1])["request"]["id"]) == (12, "new")


def test_a_state_of_format_1_opens(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    request = {"id": "job", "energy_wh": 900, "remaining_wh": 400, "due_ms": -5, "modes_w": [3000], "mobile": True}
    state = {"format": 1, "device": "d", "home": "x", "site": "y", "safe_w": 0, "trip_ms": 70, "request": request}
    (tmp_path / "state.json").write_text(json.dumps(state))
    agent = Device(DEFAULTS).agent
    state_reader.load(agent)
    assert (agent.site, agent.trip_ms) == ("y", 70)
    assert agent.request.as_dict().items() >= request.items()


def test_the_meter_reads_a_steady_load_and_falls_when_pulses_stop():
    meter, energy_wh = PulseMeter(800, 1, 0), 0
    for now_ms in range(0, 60_001, 20):
        energy_wh += meter.read(now_ms // 1500, now_ms)
    assert (energy_wh, meter.draw_w) == (50, 3000)
    meter.read(40, 120_000)
    assert meter.draw_w == 75
