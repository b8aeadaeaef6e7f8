"""Putting the firmware and its settings on a board that runs MicroPython, and seeing it come online."""

import asyncio
import contextlib
import functools
import hashlib
import importlib
import json
import re
import ssl
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import device_firmware
from aggregator_service.errors import InputError, RunError
from aggregator_service.mqtt.broker_address import BrokerAddress
from aggregator_service.mqtt.link import Link
from aggregator_service.protocol import topics
from aggregator_service.protocol.messages import RefusedError, Report, decode
from aggregator_service.settings.files import read_bytes
from device_firmware.board import settings
from gridhop.board.port import run_tool
from gridhop.extras import require

OLDEST_MICROPYTHON = (1, 25)
MAIN = "main.py"

_DESCRIBE = """
import json, sys
try:
    import umqtt.simple
    has_umqtt = True
except ImportError:
    has_umqtt = False
print(json.dumps([sys.implementation.version[:2], sys.implementation._machine, has_umqtt]))
"""
# Without main.py a half-written board stays idle. Files of an older firmware go too; state.json stays.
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
_CHECKSUMS = """
import binascii, hashlib, json
def checksum(name):
    with open(name, 'rb') as file:
        return binascii.hexlify(hashlib.sha256(file.read()).digest()).decode()
print(json.dumps([checksum(name) for name in %r]))
"""


def detect_chip(port: str) -> str:
    version, machine, has_umqtt = _ask(port, _DESCRIBE)
    if tuple(version) < OLDEST_MICROPYTHON or not has_umqtt:
        raise RunError("the board needs an official MicroPython build, 1.25 or later; see `gridhop board flash`")
    variant = re.search(r"esp32-?([schp]\d+)", machine.lower())
    return f"esp32{variant[1]}" if variant else "esp32"


def board_files(data: dict[str, Any], ca: Path | None) -> dict[str, bytes]:
    """Everything that goes on the board, by its path there."""
    package = Path(device_firmware.__file__).parent
    modules = [path for path in sorted(package.rglob("*.py")) if path != package / MAIN]
    files = {path.relative_to(package.parent).with_suffix(".mpy").as_posix(): compiled(path) for path in modules}
    files[MAIN] = (package / MAIN).read_bytes()
    files[settings.FILE] = json.dumps(data, ensure_ascii=False).encode()
    if data["tls"]:
        if ca is None:
            raise InputError("ca: a board has no list of authorities, so an mqtts:// broker needs its CA certificate")
        files[settings.CA_FILE] = _as_der(ca)
    return files


def write_files(port: str, files: dict[str, bytes]) -> None:
    """Copy and read back. main.py takes its name last, so that only a whole, checked firmware ever starts."""
    staged = {"main.new" if name == MAIN else name: content for name, content in files.items()}
    with tempfile.TemporaryDirectory(prefix="gridhop-") as folder:
        for name, content in staged.items():
            (Path(folder) / name).parent.mkdir(parents=True, exist_ok=True)
            (Path(folder) / name).write_bytes(content)
        run_tool("mpremote", "connect", port, "exec", _CLEAR, "+", "fs", "cp", "-r", *Path(folder).iterdir(), ":.")
    for (name, content), checksum in zip(staged.items(), _ask(port, _CHECKSUMS % list(staged)), strict=True):
        if checksum != hashlib.sha256(content).hexdigest():
            raise RunError(f"{name} on the board differs from what was sent; try again, perhaps with another cable")
    run_tool("mpremote", "connect", port, "exec", "import os; os.rename('main.new', 'main.py')")


async def restart_and_hear(port: str, device: str, brokers: Sequence[BrokerAddress], wait_s: float) -> str:
    """Reset the board, and return the site that it first reports to."""
    heard: asyncio.Queue[str] = asyncio.Queue()

    def receive(topic: str, payload: bytes, retained: bool) -> None:
        with contextlib.suppress(RefusedError):
            match topics.levels(topic):
                case ["sites", site, "report", _] if not retained and decode(payload, Report).kind == "board":
                    heard.put_nowait(site)
                case ["devices", _, "grant", site] if not retained:  # all that the board's own login may see
                    heard.put_nowait(site)

    link = Link(brokers, receive)
    link.subscribe([topics.to_site("+", "report", device), topics.to_device(device, "grant", "+")])
    try:
        with contextlib.suppress(RunError):  # the board must restart even if the broker is down
            await link.wait_ready(5)
        await asyncio.to_thread(run_tool, "mpremote", "connect", port, "reset")
        return await asyncio.wait_for(heard.get(), wait_s) if wait_s else ""
    except TimeoutError:
        causes = "check the Wi-Fi name and password (2.4 GHz only), and that the board can reach the broker's port"
        raise RunError(
            f"the board is provisioned, but no report came in {wait_s:g} s: {causes if link.ready else link.failure}. "
            f"`mpremote connect {port}` shows what the board says"
        ) from None
    finally:
        await link.close()


@functools.cache
def compiled(source: Path) -> bytes:
    """Compiling on the board would take much of its heap. Plain bytecode loads on every chip and release we support."""
    require("mpy_cross", "board")
    compiler = importlib.import_module("mpy_cross")
    with tempfile.TemporaryDirectory(prefix="gridhop-") as folder:
        target = Path(folder) / "module.mpy"
        if compiler.run("-s", source.name, "-o", str(target), str(source)).wait():
            raise RunError(f"mpy-cross cannot compile {source}")
        return target.read_bytes()


def _ask(port: str, script: str) -> Any:
    output = run_tool("mpremote", "connect", port, "exec", script)
    try:
        return json.loads(output.strip().splitlines()[-1])
    except (ValueError, IndexError):
        raise RunError(f"the board gave a garbled answer: {output[-200:]!r}") from None


def _as_der(ca: Path) -> bytes:
    data = read_bytes(ca)
    blocks = re.findall(r"-----BEGIN CERTIFICATE-----.*?-----END CERTIFICATE-----", data.decode("latin-1"), re.DOTALL)
    if len(blocks) > 1:
        raise InputError(f"{ca}: it holds {len(blocks)} certificates; give just the authority that signed the broker's")
    try:
        der = ssl.PEM_cert_to_DER_cert(blocks[0]) if blocks else data
        ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT).load_verify_locations(cadata=der)
    except (ValueError, ssl.SSLError):
        raise InputError(f"{ca}: not a certificate in PEM or DER") from None
    return der
