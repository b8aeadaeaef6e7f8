"""Builds the files for a board's flash: the linked and compiled firmware, settings.json and the CA certificate."""

import functools
import hashlib
import importlib
import json
import re
import ssl
import tempfile
from importlib.metadata import version
from pathlib import Path
from typing import Any

import device_firmware
from aggregator_service.errors import InputError, RunError
from aggregator_service.settings.files import read_bytes
from device_firmware.board import settings
from gridhop.board.linker import MAIN, link
from gridhop.extras import require


def board_files(data: dict[str, Any], ca: Path | None) -> dict[str, bytes]:
    """The content of every file to write, by its path on the board."""
    files: dict[str, bytes] = {}
    for name, text in _linked().items():
        # Line numbers would point into the linked text, and cost heap. A traceback still names each function.
        files |= {name: text.encode()} if name == MAIN else {f"{name[:-3]}.mpy": compiled(name, text, "-O3")}
    files[settings.FILE] = json.dumps(data | {"firmware": firmware_version()}, ensure_ascii=False).encode()
    if data["tls"]:
        if ca is None:
            raise InputError("ca: a board has no list of authorities, so an mqtts:// broker needs its CA certificate")
        files[settings.CA_FILE] = _as_der(ca)
    return files


def firmware_version() -> str:
    """Gridhop's version, plus a digest of the linked firmware."""
    return f"{version('gridhop')}+{hashlib.sha256(''.join(_linked().values()).encode()).hexdigest()[:7]}"


@functools.cache
def compiled(name: str, text: str, *flags: str) -> bytes:
    """Compile to bytecode, which loads on every supported chip and release. Compiling on the board costs much heap."""
    require("mpy_cross", "board")
    compiler = importlib.import_module("mpy_cross")
    with tempfile.TemporaryDirectory(prefix="gridhop-") as folder:
        source, target = Path(folder) / "module.py", Path(folder) / "module.mpy"
        source.write_text(text, encoding="utf-8")
        if compiler.run(*flags, "-s", Path(name).name, "-o", str(target), str(source)).wait():
            raise RunError(f"mpy-cross cannot compile {name}")
        return target.read_bytes()


@functools.cache
def _linked() -> dict[str, str]:
    return link(Path(device_firmware.__file__).parent, ("device_firmware.board.trial",))


def _as_der(ca: Path) -> bytes:
    data = read_bytes(ca)
    blocks = re.findall(r"-----BEGIN CERTIFICATE-----.*?-----END CERTIFICATE-----", data.decode("latin-1"), re.DOTALL)
    if len(blocks) > 1:
        raise InputError(f"{ca}: the file holds {len(blocks)} certificates; give only that of the broker's CA")
    try:
        der = ssl.PEM_cert_to_DER_cert(blocks[0]) if blocks else data
        ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT).load_verify_locations(cadata=der)
    except (ValueError, ssl.SSLError):
        raise InputError(f"{ca}: not a certificate in PEM or DER") from None
    return der
