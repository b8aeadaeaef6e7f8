"""The guard: a thread that owns the outputs, switches to the safe mode when the lease ends, and feeds the watchdog.

A timer would not do: on the ESP32 a timer's callback waits for a blocked DNS look-up or connect, whereas those calls
let other threads run. The thread allocates nothing, so a full heap cannot delay it.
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
            """Switch the load to a mode, without allocating."""

        def park(self) -> None:
            """Leave the outputs in a state that stays safe once the firmware has stopped."""


SAMPLE_MS = 10
WATCHDOG_MS = 8000
STUCK_MS = 60_000  # if the main loop blocks for this long, the guard stops feeding the watchdog
PAUSED_WATCHDOG_MS = 3_600_000


class Guard:
    def __init__(self, outputs: "Outputs", panel: Panel) -> None:
        self._outputs, self._panel = outputs, panel
        self._lock = _thread.allocate_lock()
        self._applied_w: int | None = 0  # None while the outputs are switching
        self._fault: BaseException | None = None  # the exception that ended the thread
        self._running, self._patrolled = True, False
        self._ends_ticks: Any = None
        self.set(0, 0, None)

    def start(self) -> None:
        self._watchdog = WDT(timeout=WATCHDOG_MS)
        _thread.start_new_thread(self._watch, ())
        while not (self._patrolled or self._fault):  # the thread allocates as it starts, so wait for its first round
            pause(1)

    def set(self, mode_w: int, safe_w: int, ends_ticks: "Any") -> None:
        """Hold `mode_w` until `ends_ticks`, then `safe_w`. Each call also tells the guard that the main loop is alive.

        If the guard's thread has ended, raises the exception that ended it, since no lease may run unguarded.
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
        """End the lease and the thread, to free the console. The watchdog cannot be stopped, so it gets an hour."""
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
            pause(SAMPLE_MS - 1)  # a pause ends on a 10 ms system tick, so a full 10 ms would often take 20
