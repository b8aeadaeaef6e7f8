"""The firmware against faked behaviour of MicroPython's ESP32 port: low memory, soft resets, missing pins, upgrades."""

import json
import signal
import subprocess
from importlib.metadata import version

import pytest

from gridhop.board.port import run_tool
from tests.release.releases import FIRST, Export
from tests.support.board import GUARD_ERROR
from tests.support.probe import Probe
from tests.support.tools import PATIENCE_S, reserve_port, wait_for
from tests.support.usb import POWER, RESET

FULL_DUTY = 65_535
NO_MEMORY = """
import sys
class tls:
    PROTOCOL_TLS_CLIENT = 0
    def SSLContext(_): raise %s
sys.modules['tls'] = tls
try:
    import main
except sys.modules['machine'].Reset:
    pass
"""
INSTALL = """
import sys
from pathlib import Path
from gridhop.board.board_file import board_settings, load_board_file
from gridhop.board.provision import board_files
from gridhop.commands.board import parse_url
board = load_board_file(Path(sys.argv[1]), {})
for name, content in board_files(board_settings(board, parse_url(board.broker, ""), "esp32", 1), None).items():
    (Path(sys.argv[2]) / name).parent.mkdir(parents=True, exist_ok=True)
    (Path(sys.argv[2]) / name).write_bytes(content)
"""


def board_file(folder, port, wiring=""):
    text = f'device = "b1"\nsite = "depot"\nwifi_ssid = "lab"\nwifi_password = ""\nbroker = "mqtt://127.0.0.1:{port}"\n'
    (folder / "board.toml").write_text(f"{text}[wiring]\n{wiring}")
    return folder / "board.toml"


@pytest.mark.parametrize("error", ["OSError(12)", "OSError(-16, 'MBEDTLS_ERR_MPI_ALLOC_FAILED')", "MemoryError"])
def test_a_board_that_keeps_running_out_of_memory_resets(board, tls_broker, error):
    board.install(tls_broker("127.0.0.1", "ours")[1]).boot("-c", NO_MEMORY % error)
    wait_for(lambda: board.events("reset") or board.console.count("offline") > 3)
    assert (len(board.events("reset")), board.console.count("offline")) == (1, 2)
    board.process.wait()
    board.process = None  # the traceback is expected, so skip the fixture's check


def test_a_reset_that_brought_no_memory_back_is_not_repeated_at_once(board, tls_broker):
    board.install(tls_broker("127.0.0.1", "ours")[1]).boot("-c", NO_MEMORY % "OSError(12)", reset_cause=RESET)
    board.wait_console("offline", 3)


def test_only_what_the_settings_use_is_loaded(board, mosquitto):
    script = "import main, sys; print([name for name in sys.modules if 'firmware.' in name])"
    board.install(mosquitto.port).boot("-c", script).wait_console("connected")
    board.set("ctrl-c")
    board.wait_console("['device_firmware.relays']")


def test_no_thread_spins_in_sleep_ms(board):
    board.install(reserve_port()).with_sleep_watched().wait_console("offline")
    board.wait_rounds(20)
    assert not board.events("spun")


def test_ctrl_c_in_the_pause_after_a_crash_slows_the_watchdog(board):
    board.install(reserve_port()).boot().wait_console("offline")
    board.wire(GUARD_ERROR, 2)
    board.wait_console("ZeroDivisionError")
    board.process.send_signal(signal.SIGINT)
    board.process.wait()
    board.process = None  # the traceback is expected, so skip the fixture's check
    assert [timeout for _, timeout in board.events("watchdog")] == ["8000", "3600000"]


def dimmer(**wiring):
    return {"modes": [{"kw": 2, "duty_percent": 50}], "pwm_pin": 18} | wiring


@pytest.mark.parametrize("wiring", [dimmer(active_low=True), dimmer(off_duty_percent=100)])
def test_a_pwm_output_that_is_off_when_high_stays_high_through_a_soft_reset(board, power_on, wiring):
    board.install(reserve_port(), wiring=wiring)
    usb = power_on()
    wait_for(lambda: b"offline" in usb.said)
    run_tool("mpremote", "connect", usb.port, "exec", "pass")
    assert b"soft reboot" in usb.said
    assert board.levels([18]) == (1,)


def test_provisioning_again_keeps_the_off_duty(board, power_on, cli, tmp_path):
    board.install(port := reserve_port(), wiring=dimmer(active_low=True, off_duty_percent=20))
    usb = power_on()
    wait_for(lambda: b"offline" in usb.said)
    wiring = "modes = [{ kw = 2, duty_percent = 60 }]\npwm_pin = 18\nactive_low = true\noff_duty_percent = 20"
    cli("board", "provision", board_file(tmp_path, port, wiring), "--port", usb.port, "--wait", 0)
    wait_for(lambda: usb.starts == [POWER, RESET])
    assert {duty for _, duty in board.changes(18)} == {0.8 * FULL_DUTY}


@pytest.mark.parametrize(
    ("wiring", "complaint", "starts"),
    [
        ("break_ms = 900", "break_ms", [POWER]),
        ("plug_pin = 45", "the esp32 has no GPIO 45", [POWER, RESET]),
        ("plug_pin = 35", "this board's MicroPython has no GPIO 35", [POWER, RESET]),
    ],
)
def test_a_refused_provisioning_leaves_the_board_running(board, power_on, cli, tmp_path, wiring, complaint, starts):
    board.wire(35, 2)
    board.install(port := reserve_port())
    usb = power_on()
    wait_for(lambda: b"offline" in usb.said)
    path = board_file(tmp_path, port, wiring)
    assert complaint in cli("board", "provision", path, "--port", usb.port, "--wait", 1, status=2).stderr
    wait_for(lambda: usb.starts == starts)
    board.wait_rounds(3)


def test_a_pin_that_the_build_lacks_is_named_at_the_console(board):
    board.wire(26, 2)
    board.install(reserve_port()).boot().wait_console("cannot start: settings.json - invalid pin")


def test_a_board_with_the_released_firmware_upgrades_and_keeps_its_request(
    board, power_on, mosquitto, cli, sites, tmp_path, tmp_path_factory
):
    probe = sites(mosquitto.port)
    path = board_file(
        tmp_path, mosquitto.port, "modes = [{ kw = 2, duty_percent = 50 }]\npwm_pin = 18\nactive_low = true"
    )
    release = Export(FIRST.name, tmp_path_factory.mktemp("release"))
    subprocess.run(release.python("-c", INSTALL, path, board.flash), check=True)
    board.heap_kb = 110
    usb = power_on()
    probe.wait("sites/depot/report/b1")
    probe.send("devices/b1/command", {"do": "start", "id": "kept", "energy_wh": 9000})
    old = probe.wait("sites/depot/report/b1", lambda report: report["mode_w"])
    cli("board", "provision", path, "--port", usb.port)
    new = probe.wait("sites/depot/report/b1", lambda report: report["boot"] != old["boot"] and report["mode_w"])
    assert (new["request"]["id"], new["request"]["energy_wh"], "board" in old) == ("kept", 9000, False)
    assert new["board"]["firmware"] == json.loads((board.flash / "settings.json").read_text())["firmware"]
    assert min(duty for _, duty in board.changes(18)) == FULL_DUTY // 2  # never more than its mode


def test_a_board_tells_its_health(board, mosquitto):
    with Probe(mosquitto.port, "sites/#") as probe:
        board.install(mosquitto.port).boot(reset_cause=3)
        health = probe.wait("sites/depot/report/b1")["board"]
    assert (health["reset"], health["rssi"], health["firmware"].partition("+")[0]) == (
        "watchdog",
        -61,
        version("gridhop"),
    )
    assert 0 < health["free_bytes"] < 1024 * board.heap_kb
    assert 0 <= health["uptime_s"] < PATIENCE_S
