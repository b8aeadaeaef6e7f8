"""How a meter on Modbus TCP is addressed."""

import re
import struct
from urllib.parse import urlsplit

from msgspec import Struct

from aggregator_service.errors import InputError, suggest

SUNSPEC_POINTS = ("W", "WphA", "WphB", "WphC", "AphA", "AphB", "AphC")

_FORMATS = {"float32": ">f", "int16": ">h", "uint16": ">H", "int32": ">i", "uint32": ">I"}
_REGISTER = re.compile(r"(0x[0-9a-fA-F]{1,4}|[0-9]{1,5})(?::(\w+))?(?:\*([0-9]*\.?[0-9]+))?")


class Register(Struct, frozen=True):
    address: int  # from 0, as on the wire
    format: str  # for `struct`
    scale: float

    @property
    def end(self) -> int:
        return self.address + struct.calcsize(self.format) // 2


def parse_register(text: str) -> Register:
    if match := _REGISTER.fullmatch(text):
        address, kind, scale = match[1], match[2] or "float32", match[3] or 1
        if kind not in _FORMATS:
            raise InputError(f"registers: unknown type in {text!r}{suggest(kind, _FORMATS)}")
        register = Register(int(address, 16 if "x" in address else 10), _FORMATS[kind], float(scale))
        if register.end <= 65_536 and register.scale:
            return register
    raise InputError(
        f'registers: expected `total` or `power` to be addresses like "12" or "40:int32*0.1", got {text!r}'
    )


def check_point(name: str) -> None:
    if name not in SUNSPEC_POINTS:
        raise InputError(f"registers: expected SunSpec's points, {', '.join(SUNSPEC_POINTS)}, got {name!r}")


def parse_host(text: str) -> tuple[str, int]:
    try:
        parts = urlsplit("//" + text.strip().removeprefix("tcp://"))
        if parts.hostname and parts.port != 0 and not (parts.path or parts.username or " " in parts.hostname):
            return parts.hostname, parts.port or 502
    except ValueError:
        pass
    raise InputError('modbus: expected a host and perhaps a port, like "meter.local:502"')
