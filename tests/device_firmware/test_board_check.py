"""`gridhop board check`, through the real mpremote."""

import os
import pty
import subprocess
import threading

import pytest

from gridhop.board.check import network_verdicts
from gridhop.processes import gridhop_command
from tests.support.board import GUARD_ERROR, LEDS
from tests.support.tools import reserve_port, wait_for
from tests.support.usb import POWER, RESET, WATCHDOG

TWO_MODES = {"modes": [{"kw": 1, "pins": [25]}, {"kw": 2, "pins": [26]}]}


def outcomes(stdout):
    return {line[8:].partition(":")[0]: line[:8].strip() for line in stdout.splitlines()}


def test_a_sound_board_passes_every_step_and_runs_again(board, power_on, tls_broker, sites):
    broker, address = tls_broker("127.0.0.1", "ours")
    sites(broker.port)
    board.install(address, wiring=TWO_MODES)
    usb, (keyboard, terminal), done = power_on(), pty.openpty(), threading.Event()
    wait_for(lambda: b"idle" in usb.said)

    def keep_pressing():
        closed = False
        while not done.wait(0.2):
            board.wire(0, closed := not closed)
        board.wire(0, 0)

    command = gridhop_command("board", "check", "--port", usb.port, "--seconds", 45)
    with subprocess.Popen(command, stdin=terminal, stdout=subprocess.PIPE, text=True) as check:
        os.write(keyboard, b"y\ny\n")
        said = check.stdout.readline() + check.stdout.readline()
        threading.Thread(target=keep_pressing, daemon=True).start()
        said += check.stdout.readline()
        done.set()
        said += check.stdout.read()
    os.close(keyboard)
    os.close(terminal)
    steps = ("firmware", "outputs", "button", "Wi-Fi", "TLS", "memory", "grant", "cut-off", "watchdog")
    assert (check.returncode, outcomes(said)) == (0, dict.fromkeys(steps, "ok")), said
    assert [level for _, level in board.changes(26)].count(1) == 1
    wait_for(lambda: usb.starts == [POWER, WATCHDOG, RESET])
    board.wait_rounds(3)


@pytest.mark.slow
def test_unasked_it_switches_nothing_and_a_site_that_is_down_is_named(board, power_on, mosquitto, cli):
    board.install(mosquitto.port)
    said = cli("board", "check", "--port", power_on().port, "--seconds", 3, status=1)
    expected = {"outputs": "warning", "button": "warning", "broker": "ok", "grant": "failed", "cut-off": "ok"}
    assert outcomes(said.stdout).items() >= expected.items(), said.stdout
    assert not any(level for pin in LEDS for _, level in board.changes(pin))


@pytest.mark.slow
def test_a_faulty_board_fails_each_step_with_a_remedy(board, power_on, cli):
    board.install(reserve_port(), wiring={"modes": [{"kw": 1, "pins": [26]}]})
    for place, value in ((26, 1), (0, 1), (GUARD_ERROR, 3)):
        board.wire(place, value)
    board.set("no-wifi")
    board.set("no-watchdog")
    said = cli("board", "check", "--port", power_on().port, "--seconds", 1, "--switch", status=1)
    assert "to be fixed: outputs, button, Wi-Fi, cut-off, watchdog" in said.stderr, said.stdout
    for words in ("GPIO 26 did not follow", "GPIO 0 stays low", "no such network", "did not end", "did not reset"):
        assert words in said.stdout
    assert board.levels([26]) == (0,)


def test_a_board_without_the_firmware_is_told_what_to_do(power_on, cli):
    assert "run `gridhop board provision`" in cli("board", "check", "--port", power_on().port, status=1).stderr


@pytest.mark.parametrize(
    ("seen", "words"),
    [
        ({"rssi": -88}, "warning: lab is weak"),
        ({"rssi": None, "wifi_status": 202}, "failed: cannot join lab: the password is wrong"),
        (
            {"free_bytes": None, "failure": "OSError(12,)", "is_starved": True},
            "ran out of memory; use a board with PSRAM",
        ),
        ({"free_bytes": None, "failure": "ValueError('is not correctly signed')"}, "--ca"),
        ({"free_bytes": 3000}, "warning: only 3 kB"),
        ({"is_granted": False, "reason": "the site is full"}, "failed: no grant came from depot: the site is full"),
    ],
)
def test_what_the_network_step_saw_is_put_in_words(seen, words):
    sound = {"rssi": -50, "free_bytes": 30_000, "failure": "", "is_starved": False, "is_granted": True}
    board = {"wifi_ssid": "lab", "tls": True, "broker": "hub:8883"}
    verdicts = network_verdicts(board, sound | {"site": "depot", "reason": "idle"} | seen)
    assert [words in f"{v.outcome}: {v.text}" for v in verdicts if v.outcome != "ok"] == [True]
