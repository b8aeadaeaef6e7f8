"""A car: it lags, ramps, takes a little less than it may, tapers, fills up, or disobeys."""

import math

from msgspec import Struct


class CarTraits(Struct, frozen=True, kw_only=True):
    up_delay_ms: int = 0  # before it starts to follow a raise
    up_ramp_ms: int = 0  # from nothing to its top power
    down_delay_ms: int = 0
    share: float = 1.0  # of its limit, that it draws
    top_w: float = math.inf
    taper_wh: float = math.inf  # from here its power falls, to a tenth
    full_wh: float = math.inf
    takes_w: float | None = None  # whatever its limit, if that is above 0


class Car:
    def __init__(self, traits: CarTraits) -> None:
        self.traits = traits
        self.draw_w = self.energy_wh = 0.0
        self._since_ms = 0
        self._direction = 0

    def wants_w(self, limit_w: float) -> float:
        """What it will draw once it has followed this limit."""
        traits = self.traits
        if not limit_w or self.energy_wh >= traits.full_wh:
            return 0.0
        most_w = traits.top_w
        if self.energy_wh > traits.taper_wh:
            most_w *= 1 - 0.9 * (self.energy_wh - traits.taper_wh) / (traits.full_wh - traits.taper_wh)
        return traits.takes_w or min(limit_w * traits.share, most_w)

    def run(self, limit_w: float, now_ms: int, step_ms: int) -> None:
        """The step that ends now, at the end of which the limit is `limit_w`."""
        traits = self.traits
        self.energy_wh += self.draw_w * step_ms / 3_600_000
        wanted_w = self.wants_w(limit_w)
        if (direction := (wanted_w > self.draw_w) - (wanted_w < self.draw_w)) != self._direction:
            self._direction, self._since_ms = direction, now_ms
        if direction < 0 and now_ms - self._since_ms >= traits.down_delay_ms:
            self.draw_w = wanted_w
        elif direction > 0 and now_ms - self._since_ms >= traits.up_delay_ms:
            rise_w = traits.top_w * step_ms / traits.up_ramp_ms if traits.up_ramp_ms else math.inf
            self.draw_w = min(wanted_w, self.draw_w + rise_w)
