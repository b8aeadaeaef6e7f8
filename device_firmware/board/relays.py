"""Switches the relays of the current mode. All relays start switched off."""

import time

from machine import Pin

from device_firmware.board.clock import pause
from device_firmware.board.settings import Settings

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

_NO_PINS: list[int] = []


class Relays:
    def __init__(self, settings: Settings) -> None:
        self._modes, self._break_ms = settings.relays, settings.break_ms
        self._off = 1 if settings.active_low else 0
        # Set each pin's level in the call that makes it an output, so that an active-low relay does not click at boot.
        numbers = {n for pins in settings.relays.values() for n in pins}
        self._pins = {n: Pin(n, Pin.OUT, value=self._off) for n in numbers}
        self._closed: list[int] = []
        self._opened_ticks: Any = None

    def apply(self, mode_w: int) -> None:
        """Switch to a mode. This must not allocate, since the guard's thread calls it."""
        wanted = self._modes.get(mode_w, _NO_PINS)
        for n in self._closed:
            if n not in wanted:
                self._pins[n].value(self._off)
                self._opened_ticks = time.ticks_ms()
        closing = False
        for n in wanted:
            closing = closing or n not in self._closed
        if closing and self._opened_ticks is not None:  # break before make, even with "off" between two modes
            waited_ms = time.ticks_diff(time.ticks_ms(), self._opened_ticks)
            if 0 <= waited_ms <= self._break_ms:
                pause(self._break_ms - waited_ms + 1)
        self._closed = wanted  # recorded before switching, so that an interrupted switch can be undone
        for n in wanted:
            self._pins[n].value(1 - self._off)

    def park(self) -> None:
        """Nothing to do: a soft reset leaves the relay pins as they are."""
