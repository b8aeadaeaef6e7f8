"""A three-phase meter whose readings are late, rare, noisy, or sent only when they change."""

import random
from collections import deque
from collections.abc import Sequence

from msgspec import Struct


class MeterPhysics(Struct, frozen=True, kw_only=True):
    period_ms: int = 1000
    age_ms: int = 0  # a reading's greatest age; each is between half of this and all of it
    noise_w: float = 0  # the largest error in the sum of the phases
    changes_only: bool = False


class SimulatedMeter:
    def __init__(self, physics: MeterPhysics, rng: random.Random, step_ms: int, first_ms: int = 0) -> None:
        self.physics = physics
        self.measured_ms: int | None = None  # the instant that this step's measurement shows, whether or not it is sent
        self._rng, self._step_ms, self._due_ms = rng, step_ms, first_ms
        self._past: deque[Sequence[float]] = deque(maxlen=physics.age_ms // step_ms + 1)
        self._last_sent_w: Sequence[float] | None = None
        self._last_age = 0

    def read(self, phases_w: Sequence[float], now_ms: int) -> list[float] | None:
        """Call at every step with the true power of each phase. Returns the reading sent now, if any."""
        self._past.appendleft(phases_w)
        self._last_age, self.measured_ms = self._last_age + 1, None
        if now_ms < self._due_ms:
            return None
        self._due_ms = now_ms + self.physics.period_ms
        oldest = len(self._past) - 1
        self._last_age = min(self._last_age, self._rng.randint(oldest // 2, oldest))  # readings stay in order
        measured_w, self.measured_ms = self._past[self._last_age], now_ms - self._last_age * self._step_ms
        if self.physics.changes_only and measured_w == self._last_sent_w:
            return None
        self._last_sent_w, error_w = measured_w, self.physics.noise_w / 3
        return [power_w + self._rng.uniform(-error_w, error_w) for power_w in measured_w]
