"""Finding the board's serial port, running the tools that talk to it, and explaining their failures."""

import contextlib
import json
import subprocess
import sys
import threading
from collections.abc import Iterator
from typing import Any

from aggregator_service.errors import InputError, RunError
from gridhop.extras import require

SILENT_S = 300  # a tool is killed after this long, since mpremote waits for ever for a board that has reset
# Vendor ids of the USB-to-serial chips on ESP32 boards: Silicon Labs, WCH, FTDI, Espressif.
_VENDORS = (0x10C4, 0x1A86, 0x0403, 0x303A)
_ADVICE = {
    "permission denied": "you may not use the port; on Linux, join the group dialout and log in again",
    "no such file": "the port does not exist; check --port and the cable",
    "wrong --chip": "the image is for another kind of ESP32 than this board",
    "wrong chip": "the image is for another kind of ESP32 than this board",
    "wrong boot mode": "the board did not enter its bootloader; hold BOOT while the command starts",
    "failed to connect": "the board does not answer; hold BOOT while the command starts, or try another cable",
    "could not enter raw repl": "MicroPython does not answer; run `gridhop board flash` first, or press EN and retry",
    "no space left": "the board's flash is full; `gridhop board flash` empties it",
    "busy": "another program has the port open; close any serial monitor",
    "failed to access": "the port cannot be opened; close any serial monitor, and on Linux join the group dialout",
}

# Slows the watchdog, which may still be running and cannot be stopped, and frees the stopped firmware's heap.
_TAKE_OVER = """
import machine, sys
machine.WDT(timeout=3_600_000)
globals().pop('run', None)
for name in list(sys.modules):
    if name.split('.')[0] in ('main', 'device_firmware', 'umqtt'):
        sys.modules.pop(name).__dict__.clear()
"""
_RESTART = "import machine, os, time\nif 'main.py' in os.listdir(): time.sleep_ms(100); machine.reset()"


def find_port(given: str | None) -> str:
    require("serial", "board")
    from serial.tools.list_ports import comports

    if given:
        return given
    ports = sorted(str(port.device) for port in comports() if port.vid in _VENDORS)
    if len(ports) > 1:
        raise InputError(f"--port: there are several boards; choose one of {', '.join(ports)}")
    if not ports:
        raise RunError("no board found; use a USB cable that carries data, or name the port with --port")
    return ports[0]


def run_tool(tool: str, *arguments: object, show: bool = False) -> str:
    """Run esptool or mpremote and return what it printed."""
    require(tool, "board")
    lines = []
    command = [sys.executable, "-P", "-u", "-m", tool, *map(str, arguments)]
    with subprocess.Popen(
        command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True, errors="replace"
    ) as run:
        patience = threading.Timer(SILENT_S, run.kill)
        patience.daemon = True
        if not show:
            patience.start()
        for line in run.stdout or ():
            lines.append(line)
            if show:
                sys.stderr.write(line)
        patience.cancel()
    output = "".join(lines)
    if run.returncode:
        flat = " ".join(output.lower().split())
        advice = next((text for sign, text in _ADVICE.items() if sign in flat), " ".join(output.split())[-300:])
        raise RunError(f"{tool} failed: {advice or 'the board stopped answering; check its power supply'}")
    return output


def mpremote(port: str, *arguments: object) -> str:
    """Run mpremote without its usual soft reset, which sets a PWM output to 0: full power for an active-low load."""
    return run_tool("mpremote", "connect", port, "resume", *arguments)


def ask(port: str, script: str) -> Any:
    """Run a script on the board, and return its last line of output, parsed as JSON."""
    output = mpremote(port, "exec", script)
    try:
        return json.loads(output.strip().splitlines()[-1])
    except (ValueError, IndexError):
        raise RunError(f"the board gave a garbled answer: {output[-200:]!r}") from None


def restart(port: str) -> None:
    """Reset the board to start its firmware. A board without main.py is not reset, so its outputs stay off."""
    mpremote(port, "exec", "--no-follow", _RESTART)


@contextlib.contextmanager
def stopped(port: str) -> Iterator[None]:
    """Stops the firmware, and starts it again if the block fails."""
    mpremote(port, "exec", _TAKE_OVER)
    try:
        yield
    except BaseException:
        with contextlib.suppress(RunError):
            restart(port)
        raise
