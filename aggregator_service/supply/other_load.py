"""Estimates the other load on one meter channel, whose reading may include the site's devices.

A reading was taken at an unknown moment of the last `lag_ms`. Taking off the most and the least that the devices drew
in that time gives a range for the other load. docs/meters.md explains the method. Two figures follow:

- `steady_w` is the estimate that the plan uses. It stays unchanged for as long as it explains the readings.
- `bound_w` is the other load that is assumed when a device is raised: never less than the top of the range.
"""

import itertools
import math
import statistics
from collections import deque

from aggregator_service.settings.meters import MeterTraits
from aggregator_service.supply.device_draw import Draw, DrawHistory, Extremes
from aggregator_service.supply.recurring import RecurringLoad
from aggregator_service.supply.sensorless import SensorlessCredit

RAMP_MS = 30_000  # how long a load may take to follow a raise
QUIET_MS = 10_000  # how long the other load must stay lower before the estimate falls
SLOW_FALL_MS = 120_000  # as QUIET_MS, for a fall so small that it could be noise
USUAL_NOISE_W = 230  # the largest change that could be noise, where the meter's own is not given
JITTER_READINGS = 16
JITTER_STEPS = 6  # noise spans up to this many times the median step between two readings
LEARN_MS = 45_000  # the longest time for which the estimate follows each new maximum of a meter's noise
ROUNDING_W = 0.5


class OtherLoad:
    def __init__(self, traits: MeterTraits, overdue_ms: int, worst_w: float) -> None:
        """`overdue_ms` is how long a device may be silent and still be believed."""
        self.worst_w = worst_w
        self.steady_w = self.bound_w = worst_w  # negative where generation outweighs load
        self.least_w = self.most_w = worst_w  # the range of the latest reading
        self.reading_w: float | None = None
        self.read_ms = -math.inf
        self.is_distrusted = False  # the meter misleads, so it counts as silent
        self.shown_w = -math.inf  # the least other load that the present value showed in earlier readings
        # One reading may be too low by the noise and the next too high, and the estimate must explain both.
        self._traits, self._margin_w = traits, 2 * (traits.noise_w or 0)
        self._doubt_w = USUAL_NOISE_W if traits.noise_w is None else traits.noise_w
        self._blind_ms = traits.lag_ms + traits.period_ms
        # A device may have stopped just after its last report, and that must not pass for less other load.
        self._quiet_ms = max(QUIET_MS, overdue_ms + 1000 if traits.includes_devices else 0)
        self._slow_ms = max(SLOW_FALL_MS, self._quiet_ms, 10 * traits.period_ms)
        self._patience_ms = RAMP_MS + overdue_ms + self._blind_ms
        self._draws = DrawHistory(RAMP_MS + 2 * self._blind_ms)
        self._since_reading = Extremes.of(Draw())
        self._sensorless, self._recurring = SensorlessCredit(), RecurringLoad()
        self._braced_w = worst_w  # the last `steady_w` that needed no cut, or that was already raised for one
        # While `most_w` exceeds `steady_w`: since when, and the lowest `most_w` in that time.
        self._above: tuple[int, float] | None = None
        self._tops: deque[tuple[int, float]] = deque()  # for each second, the highest that the other load could be
        self._readings: deque[tuple[int, float]] = deque(maxlen=JITTER_READINGS)
        self._is_guess = True  # there has been no reading
        self._is_rough = False  # `steady_w` is the top of a wide range, so even a small fall is no noise

    def is_silent(self, now_ms: int) -> bool:
        return self.is_distrusted or now_ms - self.read_ms >= self._traits.max_age_ms

    @property
    def likely_w(self) -> float:
        """The bottom of the latest range, if the devices that have a sensor drew no more than they have reported."""
        return max(self.least_w, (self.reading_w or 0) - self._since_reading.most_likely_w)

    def resume(self, steady_w: float, read_ms: int) -> None:
        """Restore the estimate from before a restart.

        Until the next reading, devices keep their modes but none rises.
        """
        self.steady_w = self._braced_w = steady_w
        self.read_ms, self._is_guess = read_ms, False

    def follow(self, draw: Draw, now_ms: int) -> None:
        before = self._draws.now
        if self._draws.add(draw, now_ms):
            self._since_reading.widen(Extremes.of(draw))
            self._sensorless.follow(before, draw)

    def read(self, reading_w: float, at_ms: int) -> None:
        devices = self._draws.since(at_ms - self._traits.lag_ms)
        other_w = -math.inf if self._is_guess else self.steady_w - self._margin_w
        self._sensorless.read(reading_w, devices, self._draws.now, other_w, self._raised_w(at_ms))
        self.reading_w, self.read_ms, self._since_reading = reading_w, at_ms, devices
        self.least_w, self.most_w = reading_w - devices.most_held_w, reading_w - self._drawn_w(devices)
        if self._is_guess:
            self._is_guess = False
            self._settle_on(min(self.steady_w, self.most_w + self._margin_w + self._ramping_w(at_ms)))
            self._is_rough = self.steady_w > self.least_w + max(self._doubt_w, self._margin_w)
        self._rise_if_certain(at_ms)
        self._readings.append((at_ms, reading_w))

    def update(self, now_ms: int) -> None:
        if self.reading_w is None or self.is_silent(now_ms):
            self.bound_w, self._above = max(self.steady_w, self.worst_w), None
            self._tops.clear()
            return
        # Draw that a device has dropped since the reading may never have been part of that reading.
        self.most_w = self.reading_w - self._drawn_w(self._since_reading)
        if self.most_w > self.steady_w and now_ms - self.read_ms > self._blind_ms:
            # The meter would have reported any change by now, so its reading includes the devices' present draw.
            devices = self._draws.since(now_ms - self._blind_ms)
            self.most_w = min(self.most_w, max(self.reading_w - self._drawn_w(devices), self.steady_w - self._margin_w))
            if self._traits.changes_only:
                self.least_w = self.reading_w - devices.most_held_w
                self._rise_if_certain(now_ms)
        self.most_w = max(self.most_w, min(self.shown_w, self.steady_w))
        self._rise_if_unexplained(now_ms)
        self._fall_if_quiet(now_ms)
        self.bound_w = self.most_w + self._margin_w if self.most_w > self.steady_w + ROUNDING_W else self.steady_w

    def planned_w(self, now_ms: int) -> float:
        return max(self.steady_w, self.worst_w) if self.is_silent(now_ms) else self.steady_w

    def expected_w(self, now_ms: int) -> float:
        """For costs, a fall counts with the first reading that shows it: a wrong guess there overloads nothing."""
        if self.reading_w is None or self.is_silent(now_ms):
            return self.planned_w(now_ms)
        return min(self.steady_w, self.most_w)

    def brace(self, now_ms: int, *, is_cut_due: bool) -> None:
        """Before a cut, raise the estimate to the highest possible other load, so that one cut is enough."""
        if not is_cut_due:
            self._braced_w = self.steady_w
        elif self.steady_w > self._braced_w + (USUAL_NOISE_W if self._traits.noise_w is None else 0):
            # The rise in other load may itself have been credited to devices without a sensor.
            doubted_w = max(self._sensorless.gained_w, self._ramping_w(now_ms))
            self._settle_on(max(self.steady_w, self.most_w + self._margin_w + doubted_w))
            self._is_rough = self.steady_w > self.least_w + max(self._doubt_w, self._margin_w)

    def _settle_on(self, steady_w: float) -> None:
        self.steady_w = self._braced_w = steady_w
        self.bound_w, self._above = max(self.bound_w, steady_w), None

    def _drawn_w(self, devices: Extremes) -> float:
        return devices.least_measured_w + min(devices.least_assumed_w, self._sensorless.credit_w)

    def _raised_w(self, now_ms: int) -> float:
        """Return the watts by which devices without a sensor were raised too recently to be sure to have followed."""
        if not (now := self._draws.now).assumed_w:
            return 0
        return now.raised_w - self._draws.since(now_ms - RAMP_MS - self._traits.lag_ms).least_raised_w

    def _ramping_w(self, now_ms: int) -> float:
        """Return how much has been subtracted from the reading for recent raises that may not have taken effect."""
        return min(self._raised_w(now_ms), self._sensorless.credit_w, self._since_reading.least_assumed_w)

    def _jitter_w(self) -> float:
        """Return the meter's estimated noise, so that each new maximum of a noisy meter does not count as a rise."""
        readings = self._readings
        if self._traits.noise_w is not None or len(readings) < 2:
            return 0
        if len(readings) < JITTER_READINGS // 2 and self.read_ms - readings[0][0] < LEARN_MS:
            return 0
        step_w = statistics.median(abs(b - a) for (_, a), (_, b) in itertools.pairwise(readings))
        return min(USUAL_NOISE_W / 2, JITTER_STEPS * step_w)

    def _rise_if_certain(self, now_ms: int) -> None:
        if (excess_w := self.least_w - self.steady_w) > ROUNDING_W and excess_w > ROUNDING_W + self._jitter_w():
            self.steady_w = self.least_w + self._margin_w
            self._recurring.rose(self.least_w, now_ms)
            if self._above and self._above[1] <= self.steady_w + ROUNDING_W:
                self._above = None

    def _rise_if_unexplained(self, now_ms: int) -> None:
        """Raise the estimate if the highest possible other load exceeds it for longer than devices need to report.

        This finds other load that is hidden by a grant that its device does not fully use.
        """
        if self.most_w <= self.steady_w + ROUNDING_W:
            self._above = None
            return
        since_ms, least_w = self._above or (now_ms, math.inf)
        self._above = (since_ms, min(least_w, self.most_w))
        if now_ms - since_ms >= self._patience_ms:
            # Credit the excess first to devices without a sensor, as far as their modes allow: their holds cover it.
            excess_w = self._above[1] - self.steady_w + self._margin_w
            shown = self._draws.since(now_ms - self._blind_ms)  # the meter would have reported any earlier change
            room_w = shown.least_assumed_w - self._sensorless.credit_w - self._raised_w(now_ms)
            self._sensorless.add(owned_w := max(0, min(excess_w, room_w)))
            self._settle_on(self.steady_w + excess_w - owned_w)

    def _fall_if_quiet(self, now_ms: int) -> None:
        tops = self._tops
        if tops and now_ms - tops[-1][0] < 1000:
            tops[-1] = (tops[-1][0], max(tops[-1][1], self.most_w))
            return
        tops.append((now_ms, self.most_w + self._ramping_w(now_ms)))
        while len(tops) > 1 and tops[1][0] <= now_ms - self._slow_ms:
            tops.popleft()
        room_w = self._recurring.room_w(min(self.likely_w, self.steady_w - self._margin_w), self.most_w, now_ms)
        self._fall(now_ms - self._quiet_ms, room_w, self._margin_w if self._is_rough else 2 * self._doubt_w)
        # No scatter shows the unknown noise of a meter that sends only changes, or an error in the credit.
        is_unsure = self._sensorless.credit_w > 0 or (self._traits.changes_only and self._traits.noise_w is None)
        self._fall(now_ms - self._slow_ms, room_w, max(self._margin_w, USUAL_NOISE_W * is_unsure))

    def _fall(self, from_ms: int, room_w: float, least_fall_w: float) -> None:
        """Lower the estimate to the highest other load since `from_ms`, if the fall exceeds the readings' scatter.

        `room_w` is kept for a load that is expected back.
        """
        ceiling_w, tops_w = self.steady_w - self._margin_w - max(least_fall_w, ROUNDING_W), []
        for at_ms, top_w in reversed(self._tops) if self._tops[0][0] <= from_ms and room_w < ceiling_w else ():
            if top_w >= ceiling_w:
                return
            tops_w.append(top_w)
            if at_ms <= from_ms:
                level_w = max(room_w, *tops_w) + self._margin_w
                if self.steady_w - level_w > min(max(tops_w) - min(tops_w), 2 * self._doubt_w):
                    self._recurring.fell(self.steady_w, level_w, from_ms)
                    self._settle_on(level_w)
                    self._is_rough = False
                return
