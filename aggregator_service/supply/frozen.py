"""Notices a meter channel that keeps one value although the site's own devices have measurably stepped."""

import math

from aggregator_service.supply.device_draw import Extremes

LEAST_STEP_W = 1200  # more than rounding to whole kilowatts can hide, and less than a car's lowest mode
LEAST_STEP_SHARE = 0.06  # of the reading: some meters report only changes of 5 %


def least_step_w(reading_w: float, noise_w: float | None) -> float:
    """The smallest step of the devices that a working meter is sure to show."""
    return max(LEAST_STEP_W, LEAST_STEP_SHARE * abs(reading_w), 4 * (noise_w or 0))


class FrozenWatch:
    def __init__(self, noise_w: float | None, stale_ms: int) -> None:
        """A device's reported draw may be up to `stale_ms` old."""
        self.value_w: float | None = None
        self.is_frozen = False
        self._noise_w, self._stale_ms = noise_w, stale_ms
        self.restart(0)

    @property
    def least_other_w(self) -> float:
        """The other load that this value has shown at least. Draw that came later is not part of the value."""
        return -math.inf if self.value_w is None else self.value_w - self._least_held_w

    def restart(self, now_ms: int) -> None:
        """Forget the devices' earlier draw, because something else may explain why the value has not moved."""
        self._since_ms, self._least_held_w, self._most_drawn_w = now_ms, math.inf, 0.0

    def read(self, reading_w: float, at_ms: int) -> bool:
        """Returns whether the value is a new one, which shows that the meter works."""
        if reading_w == self.value_w:
            return False
        self.value_w, self.is_frozen = reading_w, False
        self.restart(at_ms)
        return True

    def compare(self, devices: Extremes, at_ms: int) -> None:
        """`devices` spans every instant that the value may show at `at_ms`."""
        self._least_held_w = min(self._least_held_w, devices.most_held_w)
        if at_ms - self._since_ms >= self._stale_ms:
            self._most_drawn_w = max(self._most_drawn_w, devices.least_measured_w)
        if self.is_behind(max(self._most_drawn_w, devices.least_measured_w)):
            self.is_frozen = True

    def is_behind(self, drawn_w: float) -> bool:
        """Whether the devices' draw is a whole step above the least that they were allowed under this value."""
        return drawn_w - self._least_held_w >= least_step_w(self.value_w or 0, self._noise_w)
