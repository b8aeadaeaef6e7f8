"""The date, for the timetable and for what is stored. Leases and live deadlines never depend on it."""

from collections.abc import Callable


class WallClock:
    def __init__(self, read_s: Callable[[], float], now_ms: int) -> None:
        self._read_s = read_s
        self.sync(now_ms)

    def sync(self, now_ms: int) -> None:
        self._offset_s = self._read_s() - now_ms / 1000

    def date_s(self, instant_ms: float) -> float:
        """Seconds since 1970 at an instant of the monotonic clock."""
        return round(self._offset_s + instant_ms / 1000, 3)

    def until_step_ms(self, step_s: float, now_ms: int) -> float:
        """How long it is until the date is next a whole number of steps."""
        return 1000 * (step_s - self.date_s(now_ms) % step_s)

    def instant_ms(self, date_s: float) -> int:
        return round((date_s - self._offset_s) * 1000)
