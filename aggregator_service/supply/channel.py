"""One channel of a meter, its total or a phase: the estimate of other load, from the readings that can be trusted."""

from aggregator_service.settings.meters import MeterTraits
from aggregator_service.supply.direction import DirectionWatch
from aggregator_service.supply.frozen import FrozenWatch
from aggregator_service.supply.other_load import OtherLoad


class Channel(OtherLoad):
    def __init__(self, traits: MeterTraits, overdue_ms: int, worst_w: float, *, is_sum: bool = False) -> None:
        super().__init__(traits, overdue_ms, worst_w)
        self.frozen = FrozenWatch(traits.noise_w, self._patience_ms)
        self.direction = DirectionWatch(traits.noise_w, is_sum=is_sum)
        self._trusted_w = worst_w  # the estimate when the reading last changed

    @property
    def is_doubted(self) -> bool:
        """Whether the latest reading is distrusted, or has yet to show a step that the devices have reported."""
        return self.is_distrusted or self.frozen.is_behind(self._draws.now.measured_w)

    def resume(self, steady_w: float, read_ms: int, frozen_w: float | None = None) -> None:
        super().resume(steady_w, read_ms)
        self._trusted_w = steady_w
        self.frozen.value_w, self.frozen.is_frozen = frozen_w, frozen_w is not None
        self._judge()

    def excuse(self, now_ms: int) -> None:
        """Something besides the devices' known steps has moved, so the readings so far prove nothing."""
        self.frozen.restart(now_ms)
        self.direction.restart()

    def note_battery_step(self, now_ms: int, *, is_held_at_0: bool) -> None:
        """A battery explains a constant reading only where it holds the meter's total at 0."""
        self.direction.restart()
        if is_held_at_0:
            self.frozen.restart(now_ms)
            self.frozen.is_frozen = False

    def hear(self, reading_w: float, at_ms: int, *, is_meter_frozen: bool) -> None:
        """`is_meter_frozen` says that the meter's total is frozen, so that a repeated value is no reading."""
        is_new = self.frozen.read(reading_w, at_ms)
        if self._traits.includes_devices:
            devices = self._draws.since(at_ms - self._blind_ms)
            self.direction.read(reading_w, devices, at_ms)
            if not self._traits.changes_only:
                self.frozen.allow_for_ramp(reading_w, devices)
            if is_new or not self._traits.changes_only:
                self.frozen.compare(devices, at_ms)
        self.frozen.is_frozen |= is_meter_frozen and not is_new
        self._judge()
        if not self.is_distrusted:
            self.read(reading_w, at_ms)
            self._trusted_w = self.steady_w if is_new else self._trusted_w

    def review(self, now_ms: int) -> None:
        traits = self._traits
        if traits.changes_only and traits.includes_devices and not self.is_silent(now_ms):
            # Silence is weaker evidence than a repeated value, so the meter gets twice its time.
            self.frozen.compare(self._draws.since(now_ms - 2 * self._blind_ms), now_ms)
            self._judge()
        self.update(now_ms)

    def _judge(self) -> None:
        if self.frozen.is_frozen and not self.is_distrusted:
            self._settle_on(self._trusted_w)
        self.is_distrusted = self.frozen.is_frozen or self.direction.is_reversed
        self.shown_w = self.frozen.least_other_w
