"""Finding the board's serial port, running the tools that talk to it, and explaining their failures."""

import subprocess
import sys

from aggregator_service.errors import InputError, RunError
from gridhop.extras import require

# USB vendors of the bridges on ESP32 boards: Silicon Labs, WCH, FTDI, Espressif.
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
        for line in run.stdout or ():
            lines.append(line)
            if show:
                sys.stderr.write(line)
    output = "".join(lines)
    if run.returncode:
        flat = " ".join(output.lower().split())
        advice = next((text for sign, text in _ADVICE.items() if sign in flat), " ".join(output.split())[-300:])
        raise RunError(f"{tool} failed: {advice}")
    return output
