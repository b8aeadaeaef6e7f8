"""Tracks one connector's current limit: the highest that may be in force, and whether the charger obeys it."""

import math
from typing import Literal

from msgspec import Struct

FOLLOW_MS = 15_000  # how long a car may take to slow down
IGNORED_MS = 30_000  # a charger that stays above its limit this long is taken to ignore limits
UNREAD_MS = 60_000  # a charger that sends no reading for this long is taken not to measure
RETRY_MS = 2000  # the wait after a refusal; doubles with each further refusal
LONGEST_RETRY_MS = 600_000
EXACT_A = 0.3


class LimitState(Struct, omit_defaults=True):
    """The stored part of a limit. It is written to disk before any higher limit is sent to the charger."""

    amps: int = 0
    lease_ms: int = 0
    disobeys: Literal["", "refuses", "ignores"] = ""


def is_within(measured_a: float, limit_a: int) -> bool:
    """Whether a measured current obeys a limit.

    The margin allows for meter error and, where only power is measured, for a high mains voltage.
    """
    return measured_a <= limit_a * 1.1 + 0.5


class Limit:
    def __init__(self, state: LimitState, now_ms: int) -> None:
        self.state = state
        self.accepted_a: int | None = None  # the limit that the charger last accepted; None if unknown
        self.accepted_ms = now_ms
        self.offered_ms = math.inf  # since when the accepted limit has been above 0 A
        self.cars = 0  # the number of cars that have left
        self.retry_ms = 0  # after a refusal, no profile is sent before this time
        self.refusal = ""
        self._ends_ms: float = now_ms + state.lease_ms  # when every profile that may be in force has expired
        self._accepted_ends_ms: float = 0
        self._refusals = 0
        self._over_ms: int | None = None  # since when the car has drawn more than the accepted limit
        self._over_a = 0.0
        self._was_drawing = False

    @property
    def is_lowering(self) -> bool:
        return self.accepted_a is not None and self.accepted_a < self.state.amps

    def send(self, amps: int, lease_ms: int, ends_ms: float) -> bool:
        """Note that a profile is being sent. Returns True if it raises the limit or lease, so must be stored first."""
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
        """Note a refused profile. One refusal is forgiven, since the charge may just have ended."""
        self._refusals, self.refusal, self.accepted_a = self._refusals + 1, answer, None
        self.retry_ms = now_ms + min(LONGEST_RETRY_MS, RETRY_MS * 2 ** min(20, self._refusals - 1))
        if self._refusals > 1:
            self.state.disobeys = self.state.disobeys or "refuses"

    def forget(self) -> None:
        """Mark the charger's limit as unknown: a profile may have been lost, or an unanswered one may have applied."""
        self.accepted_a = None

    def distrust(self, amps: int, lease_ms: int, now_ms: int) -> None:
        """Assume that a forgotten profile allows `amps`, until it has expired or the charger follows a new one."""
        self.state.amps, self.state.lease_ms = amps, max(self.state.lease_ms, lease_ms)
        self.accepted_a, self._ends_ms = None, max(self._ends_ms, now_ms + self.state.lease_ms)

    def end(self) -> None:
        """Reset the limit when the car leaves, since the charger drops the transaction's profile."""
        self.state.amps, self.accepted_a, self._over_ms, self._was_drawing = 0, None, None, False
        self.cars, self.offered_ms = self.cars + 1, math.inf

    def measure(self, amps: float, taken_ms: float, now_ms: int) -> None:
        if amps > 1:
            self._was_drawing = True
        if self.accepted_a is None or taken_ms < self.accepted_ms:
            return
        if is_within(amps, self.accepted_a):
            self._over_ms = None
            if amps <= self.accepted_a + EXACT_A or now_ms - self.accepted_ms >= FOLLOW_MS:
                self._confirm()
        elif amps < self._over_a - 1 or self._over_ms is None:  # restart the timer while the car is still slowing
            self._over_ms, self._over_a = now_ms, amps
        elif now_ms - self._over_ms >= IGNORED_MS:
            self.state.disobeys = "ignores"

    def paused(self) -> None:
        """Confirm a limit of 0 A when the charger reports SuspendedEVSE, a status that a full car would not cause."""
        if self.accepted_a == 0:
            self._confirm()
            if self._was_drawing and self.state.disobeys == "ignores":
                self.state.disobeys = ""

    def update(self, read_ms: float, now_ms: int) -> None:
        """Apply timeouts and expiries. `read_ms` is the time of the last measured draw, or -inf if there is none."""
        waited_ms = now_ms - self.accepted_ms
        is_unread = waited_ms >= FOLLOW_MS if read_ms == -math.inf else min(waited_ms, now_ms - read_ms) >= UNREAD_MS
        if self.is_lowering and is_unread:
            self._confirm()
        if self.accepted_a and now_ms >= self._accepted_ends_ms:  # the profile has expired: any draw is now an excess
            self.accepted_a, self.accepted_ms = 0, now_ms
        if now_ms >= self._ends_ms and self._over_ms is None:
            self.state.amps = 0

    def _confirm(self) -> None:
        if self.accepted_a is not None:
            self.state.amps, self._ends_ms = self.accepted_a, self._accepted_ends_ms
