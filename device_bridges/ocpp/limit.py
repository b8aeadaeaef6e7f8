"""One connector's limit: the highest that may be in force in the charger, and whether the charger keeps to it."""

import math
from typing import Literal

from msgspec import Struct

FOLLOW_MS = 15_000  # that a car may take to slow down
IGNORED_MS = 30_000  # above its limit for this long, a charger is taken to ignore it
UNREAD_MS = 60_000  # without a reading for this long, it is taken not to measure
RETRY_MS = 2000  # after a refusal; it doubles
LONGEST_RETRY_MS = 600_000
EXACT_A = 0.3


class LimitState(Struct, omit_defaults=True):
    """On disk before any raise goes to the charger."""

    amps: int = 0
    lease_ms: int = 0
    disobeys: Literal["", "refuses", "ignores"] = ""


def is_within(measured_a: float, limit_a: int) -> bool:
    """Allowing for a meter's error and, where only power is measured, for a high voltage."""
    return measured_a <= limit_a * 1.1 + 0.5


class Limit:
    def __init__(self, state: LimitState, now_ms: int) -> None:
        self.state = state
        self.accepted_a: int | None = None  # None if we do not know what the charger has
        self.accepted_ms = now_ms
        self.offered_ms = math.inf  # since when it has accepted more than nothing
        self.cars = 0  # that have left
        self.retry_ms = 0  # not before then
        self.refusal = ""
        self._ends_ms: float = now_ms + state.lease_ms  # of all that may be in force
        self._accepted_ends_ms: float = 0
        self._refusals = 0
        self._over_ms: int | None = None  # since when it has drawn more than it accepted
        self._over_a = 0.0
        self._was_drawing = False

    @property
    def is_lowering(self) -> bool:
        return self.accepted_a is not None and self.accepted_a < self.state.amps

    def send(self, amps: int, lease_ms: int, ends_ms: float) -> bool:
        """Returns whether the state must be stored first."""
        is_raise = amps > self.state.amps or (amps > 0 and lease_ms > self.state.lease_ms)
        self.state.amps, self.state.lease_ms = max(self.state.amps, amps), max(self.state.lease_ms, lease_ms)
        self._ends_ms = max(self._ends_ms, ends_ms) if amps else self._ends_ms
        if amps > (self.accepted_a or 0):
            self.accepted_a = None
        return is_raise

    def accept(self, amps: int, ends_ms: float, now_ms: int) -> None:
        if amps != self.accepted_a:
            self.accepted_a, self.accepted_ms = amps, now_ms
        self.offered_ms = min(self.offered_ms, now_ms) if amps else math.inf
        self._accepted_ends_ms = ends_ms
        if amps:
            self._refusals = 0
        if self.state.disobeys == "refuses":
            self.state.disobeys = ""

    def refuse(self, answer: str, now_ms: int) -> None:
        """Once may be a race with the end of a transaction."""
        self._refusals, self.refusal, self.accepted_a = self._refusals + 1, answer, None
        self.retry_ms = now_ms + min(LONGEST_RETRY_MS, RETRY_MS * 2 ** min(20, self._refusals - 1))
        if self._refusals > 1:
            self.state.disobeys = self.state.disobeys or "refuses"

    def forget(self) -> None:
        """A profile may have been lost, or one that was not answered may have been taken."""
        self.accepted_a = None

    def end(self) -> None:
        """The car has left, and its profile with it."""
        self.state.amps, self.accepted_a, self._over_ms, self._was_drawing = 0, None, None, False
        self.cars, self.offered_ms = self.cars + 1, math.inf

    def measure(self, amps: float, taken_ms: float, now_ms: int) -> None:
        self._was_drawing |= amps > 1
        if self.accepted_a is None or taken_ms < self.accepted_ms:
            return
        if is_within(amps, self.accepted_a):
            self._over_ms = None
            if amps <= self.accepted_a + EXACT_A or now_ms - self.accepted_ms >= FOLLOW_MS:
                self._confirm()
        elif amps < self._over_a - 1 or self._over_ms is None:  # a car that is slowing down is on its way
            self._over_ms, self._over_a = now_ms, amps
        elif now_ms - self._over_ms >= IGNORED_MS:
            self.state.disobeys = "ignores"

    def paused(self) -> None:
        """The charger says that it has itself stopped a car, which a full car could not fake."""
        if self.accepted_a == 0:
            self._confirm()
            if self._was_drawing and self.state.disobeys == "ignores":
                self.state.disobeys = ""

    def update(self, read_ms: float, now_ms: int) -> None:
        """`read_ms` is when it last measured its draw; minus infinity if it never has."""
        waited_ms = now_ms - self.accepted_ms
        is_unread = waited_ms >= FOLLOW_MS if read_ms == -math.inf else min(waited_ms, now_ms - read_ms) >= UNREAD_MS
        if self.is_lowering and is_unread:
            self._confirm()
        if self.accepted_a and now_ms >= self._accepted_ends_ms:  # from now on, any draw is one that it should not have
            self.accepted_a, self.accepted_ms = 0, now_ms
        if now_ms >= self._ends_ms and self._over_ms is None:
            self.state.amps = 0

    def _confirm(self) -> None:
        if self.accepted_a is not None:
            self.state.amps, self._ends_ms = self.accepted_a, self._accepted_ends_ms
