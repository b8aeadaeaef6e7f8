"""The lease cut-off, in a thread of its own.

It owns the outputs. A timer would not do: on the ESP32 its callback waits for a blocked DNS look-up or connect,
whereas those calls let other threads run. It allocates nothing, so a full heap cannot hold it up.
"""

import _thread
import time

from machine import WDT

from device_firmware.board.clock import pause
from device_firmware.board.panel import Panel

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any, Protocol

    class Outputs(Protocol):
        def apply(self, mode_w: int) -> None:
            """Must allocate nothing."""

        def park(self) -> None:
            """Stay safe without the firmware."""


SAMPLE_MS = 10
WATCHDOG_MS = 8000
STUCK_MS = 60_000  # the main loop may block this long before the watchdog is left to bite
PAUSED_WATCHDOG_MS = 3_600_000


class Guard:
    def __init__(self, outputs: "Outputs", panel: Panel) -> None:
        self._outputs, self._panel = outputs, panel
        self._lock = _thread.allocate_lock()
        self._applied_w: int | None = 0  # None while the outputs are switching
        self._fault: BaseException | None = None  # what ended the thread
        self._running, self._patrolled = True, False
        self._ends_ticks: Any = None
        self.set(0, 0, None)

    def start(self) -> None:
        self._watchdog = WDT(timeout=WATCHDOG_MS)
        _thread.start_new_thread(self._watch, ())
        while not (self._patrolled or self._fault):  # starting does allocate, so nothing else runs meanwhile
            pause(1)

    def set(self, mode_w: int, safe_w: int, ends_ticks: "Any") -> None:
        """Hold `mode_w` until `ends_ticks`, then `safe_w`. Each call also shows that the main loop lives.

        Raises whatever ended the guard's thread, since no lease may run without it.
        """
        with self._lock:
            if self._fault:
                raise self._fault
            self._mode_w, self._safe_w, self._ends_ticks = mode_w, safe_w, ends_ticks
            self._set_ticks = time.ticks_ms()
            self._enforce()

    def end_lease(self) -> None:
        with self._lock:
            self._ends_ticks = None
            self._enforce()

    def stop(self) -> None:
        """For a person at the console. The watchdog cannot be stopped, only slowed."""
        self.end_lease()
        self._running = False
        WDT(timeout=PAUSED_WATCHDOG_MS)
        self._outputs.park()

    def _enforce(self) -> None:
        if self._ends_ticks is not None and time.ticks_diff(self._ends_ticks, time.ticks_ms()) <= 0:
            self._ends_ticks = None
        wanted_w = self._safe_w if self._ends_ticks is None else self._mode_w
        if wanted_w != self._applied_w:
            self._applied_w = None
            self._outputs.apply(wanted_w)
            self._applied_w = wanted_w

    def _watch(self) -> None:
        try:
            self._patrol()
        except BaseException as error:  # Ctrl-C too, which some ports deliver to any thread
            self._fault = error
            self.end_lease()

    def _patrol(self) -> None:
        samples = 0
        while self._running:
            samples = (samples + 1) % 6_000_000
            with self._lock:
                self._enforce()
                alive = time.ticks_diff(time.ticks_ms(), self._set_ticks) < STUCK_MS
            if alive:
                self._watchdog.feed()
            self._panel.sample(samples * SAMPLE_MS // 100)
            self._patrolled = True
            pause(SAMPLE_MS - 1)  # it ends at a tick; a whole one would often become two
