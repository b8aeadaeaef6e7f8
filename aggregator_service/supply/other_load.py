"""The other load on one channel of a meter that may include our devices. docs/meters.md explains the method.

A reading was taken at an unknown moment of the last `lag_ms`. Taking off the most and the least that the devices drew
in that time gives a range for the other load. Two figures follow from it:

- `steady_w` is what the plan counts with. It stays put for as long as the readings can be explained by it.
- `bound_w` is what a raise must fit beside: never less than the top of the range.
"""

import itertools
import math
import statistics
from collections import deque

from aggregator_service.settings.meters import MeterTraits
from aggregator_service.supply.device_draw import Draw, DrawHistory, Extremes
from aggregator_service.supply.sensorless import SensorlessCredit

RAMP_MS = 30_000  # that a load may take to follow a raise
QUIET_MS = 10_000  # that other load must have been lower before it is believed
SLOW_FALL_MS = 120_000  # the same, for a fall so small that it could be noise
USUAL_NOISE_W = 230  # the largest change that could be noise, where the meter's own is not given
JITTER_READINGS = 16
ROUNDING_W = 0.5


class OtherLoad:
    def __init__(self, traits: MeterTraits, overdue_ms: int, worst_w: float) -> None:
        """`overdue_ms` is how long a device may be silent and still be believed."""
        self.worst_w = worst_w
        self.steady_w = self.bound_w = worst_w  # negative where generation outweighs load
        self.least_w = self.most_w = worst_w  # the range of the latest reading
        self.reading_w: float | None = None
        self.read_ms = -math.inf
        self._traits, self._noise_w = traits, traits.noise_w or 0
        self._doubt_w = USUAL_NOISE_W if traits.noise_w is None else traits.noise_w
        self._blind_ms = traits.lag_ms + traits.period_ms
        # A device may have stopped just after its last report, and that must not pass for less other load.
        self._quiet_ms = max(QUIET_MS, overdue_ms + 1000 if traits.includes_devices else 0)
        self._slow_ms = max(SLOW_FALL_MS, self._quiet_ms, 10 * traits.period_ms)
        self._patience_ms = RAMP_MS + overdue_ms + self._blind_ms
        self._draws = DrawHistory(RAMP_MS + 2 * self._blind_ms)
        self._since_reading = Extremes.of(Draw())
        self._sensorless = SensorlessCredit()
        self._braced_w = worst_w  # `steady_w` when it last was no cause for a cut, or was made safe for one
        self._above: tuple[int, float] | None = None  # since when the range's top is above `steady_w`; its least
        self._tops: deque[tuple[int, float]] = deque()  # for each second, the highest that the other load could be
        self._readings_w: deque[float] = deque(maxlen=JITTER_READINGS)
        self._is_guess = True  # there has been no reading
        self._is_rough = False  # `steady_w` is the top of a wide range, so even a small fall is no noise

    def is_silent(self, now_ms: int) -> bool:
        return now_ms - self.read_ms >= self._traits.max_age_ms

    def resume(self, steady_w: float, read_ms: int) -> None:
        """Go on from before a restart. Until the next reading that keeps modes, but raises none."""
        self.steady_w = self._braced_w = steady_w
        self.read_ms, self._is_guess = read_ms, False

    def follow(self, draw: Draw, now_ms: int) -> None:
        before = self._draws.now
        if self._draws.add(draw, now_ms):
            self._since_reading.widen(Extremes.of(draw))
            self._sensorless.follow(before, draw)

    def read(self, reading_w: float, at_ms: int) -> None:
        devices = self._draws.since(at_ms - self._traits.lag_ms)
        other_w = -math.inf if self._is_guess else self.steady_w - self._noise_w
        self._sensorless.read(reading_w, devices, self._draws.now, other_w, is_ramping=self._raised_w(at_ms) > 0)
        self.reading_w, self.read_ms, self._since_reading = reading_w, at_ms, devices
        self.least_w, self.most_w = reading_w - devices.most_held_w, reading_w - self._drawn_w(devices)
        if self._is_guess:
            self._is_guess = False
            self._settle_on(min(self.steady_w, self.most_w + self._noise_w + self._ramping_w(at_ms)))
            self._is_rough = self.steady_w > self.least_w + self._doubt_w
        self._rise_if_certain()
        self._readings_w.append(reading_w)

    def update(self, now_ms: int) -> None:
        if self.reading_w is None or self.is_silent(now_ms):
            self.bound_w, self._above = max(self.steady_w, self.worst_w), None
            self._tops.clear()
            return
        # What a device has given up since the reading may never have been in it.
        self.most_w = self.reading_w - self._drawn_w(self._since_reading)
        if self.most_w > self.steady_w and now_ms - self.read_ms > self._blind_ms:
            # The meter would have told of any change by now, so its reading holds the devices' present draw.
            devices = self._draws.since(now_ms - self._blind_ms)
            self.most_w = min(self.most_w, max(self.reading_w - self._drawn_w(devices), self.steady_w - self._noise_w))
            if self._traits.changes_only:
                self.least_w = self.reading_w - devices.most_held_w
                self._rise_if_certain()
        self._rise_if_unexplained(now_ms)
        self._fall_if_quiet(now_ms)
        self.bound_w = self.most_w + self._noise_w if self.most_w > self.steady_w + ROUNDING_W else self.steady_w

    def planned_w(self, now_ms: int) -> float:
        return max(self.steady_w, self.worst_w) if self.is_silent(now_ms) else self.steady_w

    def brace(self, now_ms: int, *, is_cut_due: bool) -> None:
        """A cut must be enough at once, so it counts with the top of the range."""
        if not is_cut_due:
            self._braced_w = self.steady_w
        elif self.steady_w > self._braced_w + (self._doubt_w - self._noise_w):
            doubted_w = max(
                self._sensorless.gained_w, self._ramping_w(now_ms)
            )  # the step itself may have passed for credit
            self._settle_on(max(self.steady_w, self.most_w + self._noise_w + doubted_w))
            self._is_rough = self.steady_w > self.least_w + self._doubt_w

    def _settle_on(self, steady_w: float) -> None:
        self.steady_w = self._braced_w = steady_w
        self.bound_w, self._above = max(self.bound_w, steady_w), None

    def _drawn_w(self, devices: Extremes) -> float:
        return devices.least_measured_w + min(devices.least_assumed_w, self._sensorless.credit_w)

    def _raised_w(self, now_ms: int) -> float:
        """By how much devices without a sensor have been raised so lately that they may not have followed yet."""
        if not (now := self._draws.now).assumed_w:
            return 0
        return now.raised_w - self._draws.since(now_ms - RAMP_MS - self._traits.lag_ms).least_raised_w

    def _ramping_w(self, now_ms: int) -> float:
        """What has been taken off the reading for them all the same."""
        return min(self._raised_w(now_ms), self._sensorless.credit_w, self._since_reading.least_assumed_w)

    def _jitter_w(self) -> float:
        """Without this, every new record of a noisy meter would count as a rise."""
        if self._traits.noise_w is not None or len(self._readings_w) < JITTER_READINGS // 2:
            return 0
        return min(
            USUAL_NOISE_W / 2, 3 * statistics.median(abs(b - a) for a, b in itertools.pairwise(self._readings_w))
        )

    def _rise_if_certain(self) -> None:
        if (excess_w := self.least_w - self.steady_w) > ROUNDING_W and excess_w > ROUNDING_W + self._jitter_w():
            self.steady_w, self._above = self.least_w + self._noise_w, None

    def _rise_if_unexplained(self, now_ms: int) -> None:
        """Other load that hides in a grant which is not used up shows once the device has had time to report."""
        if self.most_w <= self.steady_w + ROUNDING_W:
            self._above = None
            return
        since_ms, least_w = self._above or (now_ms, math.inf)
        self._above = (since_ms, min(least_w, self.most_w))
        if now_ms - since_ms >= self._patience_ms:
            # First to devices without a sensor, if their modes have room for it: their holds then cover it.
            excess_w = self._above[1] - self.steady_w + self._noise_w
            room_w = self._since_reading.least_assumed_w - self._sensorless.credit_w - self._raised_w(now_ms)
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
        self._fall(now_ms - self._quiet_ms, 2 * (self._noise_w if self._is_rough else self._doubt_w))
        self._fall(now_ms - self._slow_ms, 2 * self._noise_w)

    def _fall(self, from_ms: int, least_fall_w: float) -> None:
        """To the highest since then, if that is lower by more than the readings scatter."""
        ceiling_w, tops_w = self.steady_w - self._noise_w - max(least_fall_w, ROUNDING_W), []
        for at_ms, top_w in reversed(self._tops) if self._tops[0][0] <= from_ms else ():
            if top_w >= ceiling_w:
                return
            tops_w.append(top_w)
            if at_ms <= from_ms:
                level_w = max(tops_w) + self._noise_w
                if self.steady_w - level_w > min(max(tops_w) - min(tops_w), 2 * self._doubt_w):
                    self._settle_on(level_w)
                    self._is_rough = False
                return
