"""A monotonic millisecond clock, built on the board's ticks, which wrap every 12 days; and a thread-friendly sleep."""

import select
import time

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

_NOTHING = select.poll()
_NOTHING.ipoll(0)  # only the first call of `ipoll` allocates, so make that call now


def pause(ms: int) -> None:
    """Sleep by polling. The ESP32's `sleep_ms` busy-waits for its last 10 ms, which holds up the other thread."""
    _NOTHING.ipoll(ms)


class Clock:
    def __init__(self) -> None:
        self._ticks = time.ticks_ms()
        self._now_ms = 0

    def now_ms(self) -> int:
        ticks = time.ticks_ms()
        self._now_ms += time.ticks_diff(ticks, self._ticks)
        self._ticks = ticks
        return self._now_ms

    def ticks_at(self, instant_ms: int) -> "Any":
        return time.ticks_add(self._ticks, instant_ms - self._now_ms)
