"""Writes a MicroPython image to a board with esptool, for `gridhop board flash`."""

from pathlib import Path

from aggregator_service.errors import InputError
from aggregator_service.settings.files import read_bytes
from gridhop.board.port import find_port, run_tool

# By the chip id in an image's header: the chip, and where its bootloader goes.
_CHIPS = {0: ("esp32", 0x1000), 2: ("esp32s2", 0x1000), 5: ("esp32c3", 0), 9: ("esp32s3", 0)}
_IMAGE_MAGIC = b"\xe9"
_TABLE_MAGIC = b"\xaa\x50"
_TABLE_ADDRESS = 0x8000


def identify(image: Path) -> tuple[str, int]:
    """The chip that an image is for, and the address to write it at."""
    data = read_bytes(image)
    if not data.startswith(_IMAGE_MAGIC) or len(data) <= _TABLE_ADDRESS:
        raise InputError(f"{image}: not an ESP32 image; download the .bin for your board from micropython.org")
    chip_id = int.from_bytes(data[12:14], "little")
    if chip_id not in _CHIPS:
        raise InputError(f"{image}: the image is for none of {', '.join(chip for chip, _ in _CHIPS.values())}")
    chip, address = _CHIPS[chip_id]
    if not data.startswith(_TABLE_MAGIC, _TABLE_ADDRESS - address):
        raise InputError(f"{image}: the image has no partition table; use the .bin, not the .app-bin")
    return chip, address


def flash(image: Path, port: str | None, baud: int) -> None:
    chip, address = identify(image)
    target = ("--chip", chip, "--port", find_port(port), "--baud", baud)
    run_tool("esptool", *target, "write-flash", "--erase-all", hex(address), image.resolve(), show=True)
