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
        return -math.inf if self.value_w is None else self.value_w - self._contained_w

    def restart(self, now_ms: int) -> None:
        """Forget the devices' earlier draw, because something else may explain why the value has not moved."""
        self._lowest_other_w = -math.inf  # since the devices last had no room to draw more than they had reported
        self._begin(now_ms)

    def _begin(self, now_ms: int) -> None:
        # The most of the devices' draw that the value can contain, and the most that they have drawn under it.
        self._since_ms, self._contained_w, self._most_drawn_w = now_ms, math.inf, 0.0

    def read(self, reading_w: float, at_ms: int) -> bool:
        """Returns whether the value is a new one, which shows that the meter works."""
        if reading_w == self.value_w:
            return False
        self.value_w, self.is_frozen = reading_w, False
        self._begin(at_ms)
        return True

    def allow_for_ramp(self, reading_w: float, devices: Extremes) -> None:
        """A device that has yet to report its start is part of a reading only as far as the readings have risen."""
        other_w = reading_w - devices.most_measured_w
        is_known = devices.most_held_w - devices.most_measured_w < LEAST_STEP_W
        self._lowest_other_w = other_w if is_known else min(self._lowest_other_w, other_w)
        if not is_known:
            self._contained_w = min(self._contained_w, reading_w - self._lowest_other_w)

    def compare(self, devices: Extremes, at_ms: int) -> None:
        """`devices` spans every instant that the value may show at `at_ms`."""
        self._contained_w = min(self._contained_w, devices.most_held_w)
        if at_ms - self._since_ms >= self._stale_ms:
            self._most_drawn_w = max(self._most_drawn_w, devices.least_measured_w)
        if self.is_behind(max(self._most_drawn_w, devices.least_measured_w)):
            self.is_frozen = True

    def is_behind(self, drawn_w: float) -> bool:
        """Whether the devices' draw is a whole step above what this value can contain."""
        return drawn_w - self._contained_w >= least_step_w(self.value_w or 0, self._noise_w)
