"""Writes the firmware and its settings to a board that runs MicroPython, and waits for the board's first report."""

import asyncio
import contextlib
import hashlib
import re
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from aggregator_service.errors import InputError, RunError
from aggregator_service.mqtt.broker_address import BrokerAddress
from aggregator_service.mqtt.link import Link
from aggregator_service.protocol import topics
from aggregator_service.protocol.messages import RefusedError, Report, decode
from gridhop.board.linker import MAIN
from gridhop.board.port import ask, mpremote

OLDEST_MICROPYTHON = (1, 25)

_DESCRIBE = """
import json, sys
try:
    import umqtt.simple
    has_umqtt = True
except ImportError:
    has_umqtt = False
print(json.dumps([sys.implementation.version[:2], sys.implementation._machine, has_umqtt]))
"""
# Without main.py a half-written board stays idle. An older firmware's files are removed too; state.json stays.
_CLEAR = """
import os
def remove(path):
    if os.stat(path)[0] & 0x4000:
        for name in os.listdir(path):
            remove(path + '/' + name)
        os.rmdir(path)
    else:
        os.remove(path)
for name in ('main.py', 'device_firmware', 'ca.der'):
    if name in os.listdir():
        remove(name)
"""
_ABSENT_PINS = """
import json, machine
def is_absent(pin):
    try:
        machine.Pin(pin)
    except ValueError:
        return True
print(json.dumps([pin for pin in %r if is_absent(pin)]))
"""
_CHECKSUMS = """
import binascii, hashlib, json
def checksum(name):
    digest = hashlib.sha256()
    with open(name, 'rb') as file:
        while chunk := file.read(512):
            digest.update(chunk)
    return binascii.hexlify(digest.digest()).decode()
print(json.dumps([checksum(name) for name in %r]))
"""


def detect_chip(port: str) -> str:
    version, machine, has_umqtt = ask(port, _DESCRIBE)
    if tuple(version) < OLDEST_MICROPYTHON or not has_umqtt:
        raise RunError("the board needs an official MicroPython build, 1.25 or later; see `gridhop board flash`")
    variant = re.search(r"esp32-?([schp]\d+)", machine.lower())
    return f"esp32{variant[1]}" if variant else "esp32"


def check_pins(port: str, data: dict[str, Any]) -> None:
    """Ask the board whether it has every pin in the settings, since that depends on the MicroPython build too."""
    pins = {pin for mode in data["modes"] for pin in mode.get("pins", ())}
    pins |= {pin for key, pin in data.items() if key.endswith("_pin")}
    if absent := ask(port, _ABSENT_PINS % sorted(pins)):
        cause = " (builds for octal PSRAM use 33 to 37)" * (data["chip"] == "esp32s3")
        raise InputError(f"the settings of {data['device']}: this board's MicroPython has no GPIO {absent[0]}{cause}")


def write_files(port: str, files: dict[str, bytes]) -> None:
    """Copy the files and verify their checksums. main.py is put in place last, so only a verified firmware starts."""
    staged = {"main.new" if name == MAIN else name: content for name, content in files.items()}
    with tempfile.TemporaryDirectory(prefix="gridhop-") as folder:
        for name, content in staged.items():
            (Path(folder) / name).parent.mkdir(parents=True, exist_ok=True)
            (Path(folder) / name).write_bytes(content)
        mpremote(port, "exec", _CLEAR, "+", "fs", "cp", "-r", *Path(folder).iterdir(), ":.")
    for (name, content), checksum in zip(staged.items(), ask(port, _CHECKSUMS % list(staged)), strict=True):
        if checksum != hashlib.sha256(content).hexdigest():
            raise RunError(f"{name} on the board differs from what was sent; try again, perhaps with another cable")
    mpremote(port, "exec", "import os; os.rename('main.new', 'main.py')")


async def restart_and_hear(port: str, device: str, brokers: Sequence[BrokerAddress], wait_s: float) -> str:
    """Reset the board, and return the site that it first reports to."""
    heard: asyncio.Queue[str] = asyncio.Queue()

    def receive(topic: str, payload: bytes, retained: bool) -> None:
        with contextlib.suppress(RefusedError):
            match topics.levels(topic):
                case ["sites", site, "report", _] if not retained and decode(payload, Report).kind == "board":
                    heard.put_nowait(site)
                case ["devices", _, "grant", site] if not retained:  # the board's login cannot read reports
                    heard.put_nowait(site)

    link = Link(brokers, receive)
    link.subscribe([topics.to_site("+", "report", device), topics.to_device(device, "grant", "+")])
    try:
        with contextlib.suppress(RunError):  # the board must restart even if the broker is down
            await link.wait_ready(5)
        await asyncio.to_thread(mpremote, port, "reset")
        return await asyncio.wait_for(heard.get(), wait_s) if wait_s else ""
    except TimeoutError:
        causes = "check the Wi-Fi name and password (2.4 GHz only), and that the board can reach the broker's port"
        raise RunError(
            f"the board is provisioned, but no report came in {wait_s:g} s: {causes if link.ready else link.failure}. "
            "`gridhop board check` finds the cause"
        ) from None
    finally:
        await link.close()
