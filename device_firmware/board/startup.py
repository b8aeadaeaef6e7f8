"""Starts the firmware, and handles a crash or Ctrl-C. The outputs reach their safe mode before the network starts."""

import sys

import machine

from device_firmware.board import settings
from device_firmware.board.clock import pause
from device_firmware.board.main_loop import Board
from device_firmware.board.parts import unload

CRASH_PAUSE_MS = 3000  # leaves time to read the traceback, and prevents a tight loop of resets


def run() -> None:
    try:
        board = _assembled()
    except (OSError, ValueError, RuntimeError, MemoryError) as error:
        # Nothing is switched on, since any pin might be the wrong one. The console stays free for provisioning.
        print("cannot start:", settings.FILE, "-", error)
        return
    unload("assembly")
    try:
        try:
            board.loop()
        except Exception as error:
            board.guard.end_lease()
            sys.print_exception(error)
            pause(CRASH_PAUSE_MS)
            machine.reset()
    except KeyboardInterrupt:
        board.stop()


def _assembled() -> Board:
    from device_firmware.board.assembly import assemble, load_settings, make_outputs

    chosen = load_settings()
    return assemble(chosen, make_outputs(chosen))
