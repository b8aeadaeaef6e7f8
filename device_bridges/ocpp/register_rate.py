"""The least power that an energy register's rise proves, for a charger that states no current or a wrong one."""

import math

from aggregator_service.protocol.units import MS_PER_HOUR

SHORTEST_WINDOW_MS = 30_000
LONGEST_WINDOW_MS = 90_000  # a longer window proves more of a steady power, and is slower to show a change
PROVEN_SHARE = 0.8  # of the true power, that such a window usually proves
STILL_MS = 15_000


class RegisterRate:
    def __init__(self) -> None:
        self.least_w = 0.0  # over the present window or the one before
        self.is_still = False  # the register has been seen to rise, and has stopped
        self._register_wh: float | None = None
        self._rose_ms = math.inf
        self._from_ms = -math.inf
        self._from_wh: float | None = None  # after the window's first rise, which may hold energy from before it
        self._before_w = 0.0

    def read(self, register_wh: float, taken_ms: float, settled_ms: float) -> bool:
        """Returns whether the window is long enough to tell. No window begins before `settled_ms`."""
        before_wh, self._register_wh = self._register_wh, register_wh
        if before_wh is not None and register_wh > before_wh:
            self._rose_ms = taken_ms
            self._from_wh = register_wh if self._from_wh is None else self._from_wh
        self.is_still, window_ms = taken_ms - self._rose_ms >= STILL_MS, taken_ms - self._from_ms
        if before_wh is None or register_wh < before_wh or self._from_ms < settled_ms:
            self.least_w, self._before_w, self._from_ms, self._from_wh = 0, 0, taken_ms, None
            return False
        if window_ms < SHORTEST_WINDOW_MS:
            return False
        rate_w = 0 if self._from_wh is None else (register_wh - self._from_wh) * MS_PER_HOUR / window_ms
        self.least_w = 0 if self.is_still else max(rate_w, self._before_w)
        if window_ms >= LONGEST_WINDOW_MS:
            self._before_w, self._from_ms, self._from_wh = rate_w, taken_ms, None
        return True
