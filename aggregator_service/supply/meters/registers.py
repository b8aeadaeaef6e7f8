"""A Modbus meter's registers, turned into named values: SunSpec's models, or a plain list of addresses."""

import struct
from collections.abc import Awaitable, Callable, Iterable

from aggregator_service.settings.modbus import SUNSPEC_POINTS, parse_register

Read = Callable[[int, int], Awaitable[bytes]]  # (address, number of registers) -> their bytes
Values = dict[str, float | None]

SUNSPEC_BASES = (40_000, 0, 50_000)
MAX_MODELS = 200
_END = 0xFFFF
_NOT_IMPLEMENTED = -0x8000
# For each of SUNSPEC_POINTS, its offset in the model's body; for whole numbers, also that of its scale factor.
_WHOLE = ((16, 20), (17, 20), (18, 20), (19, 20), (1, 4), (2, 4), (3, 4))
_FLOATS = (26, 28, 30, 32, 2, 4, 6)
# How many registers of each model to read.
_LENGTHS = dict.fromkeys(range(201, 205), 21) | dict.fromkeys(range(211, 215), 34)


class RefusedReadError(ValueError):
    """The device answered with an exception."""


class Addresses:
    def __init__(self, names: Iterable[str]) -> None:
        self._registers = {name: parse_register(name) for name in names}
        self._blocks: list[tuple[int, int]] = []  # contiguous, since a device may refuse a read across a gap
        for register in sorted(self._registers.values(), key=lambda register: register.address):
            if self._blocks and register.address <= self._blocks[-1][1]:
                self._blocks[-1] = (self._blocks[-1][0], max(self._blocks[-1][1], register.end))
            else:
                self._blocks.append((register.address, register.end))

    async def values(self, read: Read) -> Values:
        values: Values = {}
        for start, end in self._blocks:
            data = await read(start, end - start)
            for name, register in self._registers.items():
                if start <= register.address < end:
                    (value,) = struct.unpack_from(register.format, data, 2 * (register.address - start))
                    values[name] = value * register.scale
        return values


class SunSpec:
    def __init__(self, which: int | None) -> None:
        """`which` counts the device's meters from 1."""
        self._which = which
        self._model: tuple[int, int] | None = None  # its id and address

    async def values(self, read: Read) -> Values:
        model, address = self._model = self._model or await self._find(read)
        data = await read(address, 2 + _LENGTHS[model])
        if int.from_bytes(data[:2]) != model:
            raise ValueError(f"SunSpec model {model} is no longer at {address}")
        if model > 210:  # an unimplemented point is NaN, which already counts as no value
            values = [struct.unpack_from(">f", data, 4 + 2 * offset)[0] for offset in _FLOATS]
        else:
            words = struct.unpack(f">{_LENGTHS[model]}h", data[4:])
            values = [
                None if words[at] == _NOT_IMPLEMENTED or abs(words[scale]) > 10 else words[at] * 10.0 ** words[scale]
                for at, scale in _WHOLE
            ]
        return dict(zip(SUNSPEC_POINTS, values, strict=True))

    async def _find(self, read: Read) -> tuple[int, int]:
        models = await _chain(read)
        meters = [model for model in models if model[0] in _LENGTHS]
        if not meters:
            found = ", ".join(str(model) for model, _ in models) or "none"
            raise ValueError(f"its SunSpec models ({found}) hold no meter; it may have another modbus_unit")
        if (self._which is None and len(meters) > 1) or (self._which or 1) > len(meters):
            raise ValueError(f"sunspec_meter must say which meter to read, from 1 to {len(meters)}")
        return meters[(self._which or 1) - 1]


async def _chain(read: Read) -> list[tuple[int, int]]:
    """The id and the address of each model."""
    address = await _base(read) + 2
    models: list[tuple[int, int]] = []
    while len(models) < MAX_MODELS and address < _END:
        try:
            model, length = struct.unpack(">HH", await read(address, 2))
        except RefusedReadError:  # not every device marks the end
            break
        if model in (_END, 0):
            break
        models.append((model, address))
        address += 2 + length
    return models


async def _base(read: Read) -> int:
    refusal = ""
    for base in SUNSPEC_BASES:
        try:
            if await read(base, 2) == b"SunS":
                return base
        except RefusedReadError as error:
            refusal = refusal or f" ({error})"
    raise ValueError(f"it has no SunSpec mark at {', '.join(map(str, SUNSPEC_BASES))}{refusal}")
