"""The power and energy of one relay's load. No energy is counted while the relay is off."""

from aggregator_service.protocol.units import MS_PER_HOUR
from device_bridges.relays.driver import Observation

SENSOR_LAG_MS = 5000  # how long a relay may still report its load after switching off


class LoadMeter:
    def __init__(self, rated_w: int, speed: int, now_ms: int) -> None:
        self._rated_w, self._speed, self._counted_ms = rated_w, speed, now_ms
        self._power_w: float | None = None
        self._total_wh: float | None = None
        self._uncounted_wh = 0.0
        self._is_on = self._was_on = False  # `_was_on`: at any time since the register was last read
        self._is_shared = False
        self._off_ms = now_ms - SENSOR_LAG_MS

    @property
    def draw_w(self) -> int | None:
        """None if the load has no sensor to itself."""
        return None if self._power_w is None or self._is_shared else round(self._power_w)

    def switched(self, *, is_on: bool, now_ms: int) -> None:
        self._estimate(now_ms)
        if self._is_on:
            self._off_ms = now_ms
        if not is_on:
            self._power_w = None if self._is_shared else self._power_w and 0
        self._is_on, self._was_on = is_on, self._was_on or is_on

    def hear(self, seen: Observation, now_ms: int) -> None:
        self._estimate(now_ms)
        if seen.power_w is not None:
            self._is_shared = seen.is_sensor_shared
            if self._is_shared:  # it shows only the most that this load can be drawing
                self._power_w, self._total_wh = min(self._rated_w, max(0, seen.power_w)), None
            elif self._is_on or now_ms - self._off_ms >= SENSOR_LAG_MS:
                self._power_w = max(0, seen.power_w)
        if seen.total_wh is not None and not self._is_shared:
            if self._total_wh is not None and self._was_on:
                self._uncounted_wh += max(0, seen.total_wh - self._total_wh)
            self._total_wh, self._was_on = seen.total_wh, self._is_on

    def take_wh(self, now_ms: int) -> int:
        """The whole watt-hours since the last call: from the relay's register if it has one, else power times time."""
        self._estimate(now_ms)
        energy_wh, self._uncounted_wh = divmod(self._uncounted_wh, 1)
        return int(energy_wh)

    def _estimate(self, now_ms: int) -> None:
        if self._total_wh is None and self._is_on:
            power_w = self._rated_w if self._power_w is None else self._power_w
            self._uncounted_wh += power_w * (now_ms - self._counted_ms) * self._speed / MS_PER_HOUR
        self._counted_ms = now_ms
