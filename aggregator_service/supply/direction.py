"""Notices a reversed clamp: a meter channel whose reading falls when the site's own devices measurably rise."""

import math

from aggregator_service.supply.device_draw import Extremes
from aggregator_service.supply.frozen import LEAST_STEP_W, least_step_w

LONGEST_STEP_MS = 180_000  # over a longer time, other load moves too much for a comparison
TOLERANCE = 0.2  # of the expected change of the reading
SETTLED_SHARE = 0.1  # devices count as settled while their draw is known to within this share, or to within SETTLED_W
SETTLED_W = 300
PROOFS = 2  # other load may mirror one step by chance
MOST_CREDIT = 6  # each step that the reading has followed, up to this many, excuses one that it mirrors


class DirectionWatch:
    def __init__(self, noise_w: float | None, *, is_sum: bool) -> None:
        """`is_sum` says that the channel adds up three clamps which cannot be read one by one."""
        self.reversed_steps = 0  # the steps in a row that the reading has mirrored
        self.is_partly_reversed = False  # a rise showed as a third of itself, as when only some clamps are reversed
        self._noise_w, self._is_sum, self._credit = noise_w, is_sum, 0
        self.restart()

    @property
    def is_reversed(self) -> bool:
        return self.reversed_steps >= PROOFS

    def restart(self) -> None:
        self._before = (-math.inf, 0.0, 0.0)  # the time, reading and draw when the devices last had no room to rise
        self._held_before_w = 0.0

    def read(self, reading_w: float, devices: Extremes, at_ms: int) -> None:
        drawn_w = devices.least_measured_w
        settled_w = drawn_w + max(SETTLED_W, SETTLED_SHARE * drawn_w)
        before_ms, before_w, drawn_before_w = self._before
        is_unraised = devices.most_held_w <= self._held_before_w + SETTLED_W
        if is_unraised and before_w - reading_w >= least_step_w(before_w, self._noise_w) + drawn_before_w - drawn_w:
            before_ms = -math.inf  # the sun has come out, and devices that now rise are following it
            self._before = (before_ms, before_w, drawn_before_w)
        if devices.most_likely_w > settled_w:
            return
        step_w = drawn_w - drawn_before_w
        is_step = at_ms - before_ms <= LONGEST_STEP_MS and abs(step_w) >= least_step_w(before_w, self._noise_w)
        if is_step and self._judge((reading_w - before_w) / step_w, step_w):
            self.restart()
        if devices.most_held_w <= settled_w:
            self._before, self._held_before_w = (at_ms, reading_w, drawn_w), devices.most_held_w

    def _judge(self, share: float, step_w: float) -> bool:
        """Judge the share of a step that the reading followed. Returns False if that share says nothing."""
        if abs(share - 1) <= TOLERANCE:
            self.reversed_steps, self.is_partly_reversed, self._credit = 0, False, min(MOST_CREDIT, self._credit + 1)
        elif abs(share + 1) <= TOLERANCE:
            self.reversed_steps, self._credit = self.reversed_steps + (not self._credit), max(0, self._credit - 1)
        elif self._is_sum and step_w >= 3 * LEAST_STEP_W and abs(3 * abs(share) - 1) <= TOLERANCE:
            self.is_partly_reversed, self._credit = not self._credit, max(0, self._credit - 1)
        else:
            return False
        return True
