"""Energy and power from the pulses of an S0 meter."""

WINDOW_MS = 5000


class PulseMeter:
    def __init__(self, pulses_per_kwh: int, speed: int, now_ms: int) -> None:
        self.draw_w = 0
        self._pulses_per_kwh, self._speed = pulses_per_kwh, speed
        self._counted = self._fraction = 0
        self._window_pulses, self._window_ms = 0, now_ms

    def read(self, pulses: int, now_ms: int) -> int:
        """Takes the running count of pulses; returns the watt-hours since the last call."""
        new, self._counted = pulses - self._counted, pulses
        self._window_pulses += new
        elapsed_ms = now_ms - self._window_ms
        if elapsed_ms >= WINDOW_MS:
            if new:  # a window runs from pulse to pulse, so a steady load reads steadily
                self.draw_w = self._power_w(self._window_pulses, elapsed_ms)
                self._window_pulses, self._window_ms = 0, now_ms
            else:  # no new pulse yet, so the power is at most what one more pulse would give
                self.draw_w = min(self.draw_w, self._power_w(self._window_pulses + 1, elapsed_ms))
        energy_wh, self._fraction = divmod(self._fraction + new * 1000 * self._speed, self._pulses_per_kwh)
        return energy_wh

    def restart(self, now_ms: int) -> None:
        """Start a new measurement after a change of mode, since older pulses say nothing about the power now."""
        self.draw_w, self._window_pulses, self._window_ms = 0, 0, now_ms

    def _power_w(self, pulses: int, elapsed_ms: int) -> int:
        return pulses * 3_600_000_000 // (self._pulses_per_kwh * elapsed_ms)
