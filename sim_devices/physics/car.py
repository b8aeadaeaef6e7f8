"""A simulated car, which may lag, ramp, draw a little under its limit, taper, fill up, or disobey its limit."""

import math

from msgspec import Struct

TAPER_STEP_MS = 60_000


class CarTraits(Struct, frozen=True, kw_only=True):
    up_delay_ms: int = 0  # the delay before the car starts to follow a raised limit
    up_ramp_ms: int = 0  # the time to ramp from 0 to `top_w`
    down_delay_ms: int = 0
    share: float = 1.0  # the share of its limit that the car draws
    top_w: float = math.inf
    taper_wh: float = math.inf  # from this energy on, the power falls, reaching a tenth at `full_wh`
    full_wh: float = math.inf
    takes_w: float | None = None  # a disobedient car draws this under any limit above 0


class Car:
    def __init__(self, traits: CarTraits) -> None:
        self.traits = traits
        self.draw_w = self.energy_wh = 0.0
        self._since_ms = 0
        self._direction = 0

    def wants_w(self, limit_w: float) -> float:
        """The power that the car will draw once it has followed `limit_w`."""
        traits = self.traits
        if not limit_w or self.energy_wh >= traits.full_wh:
            return 0.0
        most_w = traits.top_w
        if self.energy_wh > traits.taper_wh:
            most_w *= 1 - 0.9 * (self.energy_wh - traits.taper_wh) / (traits.full_wh - traits.taper_wh)
        return traits.takes_w or min(limit_w * traits.share, most_w)

    def due_ms(self, limit_w: float, now_ms: int) -> float:
        """When its draw next changes by itself. While it ramps, that is at once; a taper goes in steps."""
        traits = self.traits
        if self.wants_w(limit_w) != self.draw_w:
            return self._since_ms + (traits.up_delay_ms if self._direction > 0 else traits.down_delay_ms)
        if not self.draw_w:
            return math.inf
        ms_per_wh = 3_600_000 / self.draw_w
        taper_ms = max(0, traits.taper_wh - self.energy_wh) * ms_per_wh + TAPER_STEP_MS
        return now_ms + min(taper_ms, (traits.full_wh - self.energy_wh) * ms_per_wh)

    def run(self, limit_w: float, now_ms: int, step_ms: int) -> None:
        """Simulate the step that ends at `now_ms`. `limit_w` is the limit at the end of the step."""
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
