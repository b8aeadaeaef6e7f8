"""The least power that an energy register's rise proves, for a charger that states no current or a wrong one."""

import math

from aggregator_service.protocol.units import MS_PER_HOUR

WINDOW_MS = 30_000


class RegisterRate:
    def __init__(self) -> None:
        self.least_w = 0.0  # over the last whole window
        self.is_still = False  # the register has been seen to rise, and has stopped
        self._register_wh: float | None = None
        self._rose_ms = math.inf
        self._from_ms = -math.inf
        self._from_wh: float | None = None  # after the window's first rise, which may hold energy from before it

    def read(self, register_wh: float, taken_ms: float, settled_ms: float) -> bool:
        """Returns whether a window has ended. No window begins before `settled_ms`."""
        before_wh, self._register_wh = self._register_wh, register_wh
        if before_wh is not None and register_wh > before_wh:
            self._rose_ms = taken_ms
            self._from_wh = register_wh if self._from_wh is None else self._from_wh
        self.is_still = taken_ms - self._rose_ms >= WINDOW_MS / 2
        is_broken = before_wh is None or register_wh < before_wh or self._from_ms < settled_ms
        if is_broken or self.is_still:
            self.least_w = 0
        if not is_broken and taken_ms - self._from_ms < WINDOW_MS:
            return False
        if not is_broken and self._from_wh is not None:
            self.least_w = (register_wh - self._from_wh) * MS_PER_HOUR / (taken_ms - self._from_ms)
        self._from_ms, self._from_wh = taken_ms, None
        return not is_broken
