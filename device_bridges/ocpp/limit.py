"""Tracks one connector's current limit: the highest that may be in force, and whether the car keeps to it."""

import math
from typing import Literal

from msgspec import Struct

from device_bridges.ocpp.backoff import Backoff

FOLLOW_MS = 15_000  # how long a car may take to slow down
IGNORED_MS = 30_000  # a charger that stays above its limit this long is taken to ignore limits
UNREAD_MS = 60_000  # a charger that sends no reading for this long is taken not to measure
RETRY_MS = 2000  # after a profile has failed
LONGEST_RETRY_MS = 300_000
EXACT_A = 0.3


class LimitState(Struct, omit_defaults=True):
    """The stored part of a limit. It is written to disk before any higher limit is sent to the charger."""

    amps: int = 0
    lease_ms: int = 0
    disobeys: Literal["", "refuses", "ignores"] = ""  # only an earlier release has stored "refuses"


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
        self.is_assumed = False  # `accepted_a` is not from a profile's answer: it is the default, or an earlier limit
        self.is_void = False  # no limit holds the car, so nothing lowers `state.amps`
        self.over_ms: int | None = None  # since when the car has drawn more than its limit
        self.transactions = 0  # how many have ended
        self.retry = Backoff(RETRY_MS, LONGEST_RETRY_MS)  # its tries are the profiles in a row that have failed
        self.refusal = ""  # the answer to the last of those; empty if none came
        self._ends_ms: float = now_ms + state.lease_ms  # when every profile that may be in force has expired
        self._accepted_ends_ms: float = 0
        self._after_a = 0  # the current once they have
        self._before: tuple[int, float] | None = None  # while a profile awaits its answer: the limit, and its end
        self._unsure_until_ms = -math.inf  # a refused profile may have been applied, and the car may yet follow it
        self._over_a = 0.0

    @property
    def is_lowering(self) -> bool:
        return self.accepted_a is not None and self.accepted_a < self.state.amps and not self.is_void

    def send(self, amps: int, after_a: int, lease_ms: int, ends_ms: float) -> bool:
        """Note that a profile is being sent. Returns True if it raises the limit or lease, so must be stored first."""
        is_unchanged = self.is_assumed and self.retry.tries and self.accepted_a is not None
        self._before = (self.accepted_a or 0, self._accepted_ends_ms) if is_unchanged else self._most()
        self._after_a = after_a
        if amps > (self.accepted_a or 0):
            self.accepted_a = None
        return self.allow(amps, lease_ms, ends_ms)

    def allow(self, amps: int, lease_ms: int, ends_ms: float) -> bool:
        """Note that the car may draw `amps` until `ends_ms`. Returns True if that is news, which must be stored."""
        is_raise = amps > self.state.amps or (amps > 0 and lease_ms > self.state.lease_ms)
        self.state.amps, self.state.lease_ms = max(self.state.amps, amps), max(self.state.lease_ms, lease_ms)
        self._ends_ms = max(self._ends_ms, ends_ms) if amps else self._ends_ms
        return is_raise

    def accept(self, amps: int, ends_ms: float, now_ms: int) -> None:
        if amps != self.accepted_a or self.is_assumed:
            self.accepted_a, self.accepted_ms = amps, now_ms
        self._accepted_ends_ms, self._before, self.is_assumed, self._unsure_until_ms = ends_ms, None, False, -math.inf
        self.retry.reset()

    def assume(self, amps: int, ends_ms: float, now_ms: int) -> None:
        """Take a limit as given, although no profile has been accepted for it."""
        self.accepted_a, self.accepted_ms, self._accepted_ends_ms, self.is_assumed = amps, now_ms, ends_ms, True

    def fail(self, refusal: str, now_ms: int) -> None:
        """Note a profile that was refused, which leaves the limit as it was, or unanswered, which leaves it unknown."""
        before, self._before, self.accepted_a, self.refusal = self._before, None, None, refusal
        self.retry.tried(now_ms)
        if refusal and before:
            self.assume(*before, now_ms)
            self._unsure_until_ms = now_ms + FOLLOW_MS

    def forget(self) -> None:
        """Mark the charger's limit as unknown, so that it is written again."""
        self.accepted_a = None

    def end(self) -> None:
        """The car has left, and the charger has dropped the transaction's profile."""
        self.state.amps = self._after_a = 0
        self.accepted_a = self.over_ms = self._before = None
        self.transactions, self._ends_ms, self._unsure_until_ms = self.transactions + 1, 0, -math.inf
        self.retry.reset()

    def wind_down(self, now_ms: int) -> None:
        """The transaction has ended under a car that stays. Its current counts until it has had time to fall."""
        amps = self.state.amps
        self.end()
        self.allow(amps, 0, now_ms + FOLLOW_MS)
        self.assume(0, 0, now_ms)

    def measure(self, amps: float, default_a: int, taken_ms: float, now_ms: int) -> None:
        if taken_ms < self.accepted_ms:
            return
        limit_a = self.state.amps if self.accepted_a is None else self.accepted_a
        if is_within(amps, max(limit_a, default_a) if self.accepted_a is None or self.is_assumed else limit_a):
            self.over_ms = None
            if amps <= limit_a + EXACT_A or now_ms - self.accepted_ms >= FOLLOW_MS:
                self._confirm(now_ms)
        elif amps < self._over_a - 1 or self.over_ms is None:  # restart the timer while the car is still slowing
            self.over_ms, self._over_a = now_ms, amps

    def is_exceeded(self, now_ms: int) -> bool:
        """Whether the car draws more than its limit, and is not merely slow to follow a lower one."""
        is_slowing = is_within(self._over_a, self.state.amps) and now_ms - self.accepted_ms < FOLLOW_MS
        return self.over_ms is not None and not is_slowing

    def update(self, read_ms: float, now_ms: int) -> None:
        """Apply timeouts and expiries. `read_ms` is when the present draw was measured, or -inf if it was not."""
        if self.is_lowering or self.over_ms is not None:
            waited_ms = now_ms - self.accepted_ms
            if waited_ms >= FOLLOW_MS if read_ms == -math.inf else min(waited_ms, now_ms - read_ms) >= UNREAD_MS:
                self.over_ms = None
                self._confirm(now_ms)
        if (self.accepted_a or 0) > self._after_a and now_ms >= self._accepted_ends_ms:  # more is now an excess
            self.accepted_a, self.accepted_ms = self._after_a, now_ms
        if now_ms >= self._ends_ms and self.over_ms is None and not self.is_void:
            self.state.amps = min(self.state.amps, self._after_a)

    def _most(self) -> tuple[int, float]:
        return self.state.amps, self._ends_ms

    def _confirm(self, now_ms: int) -> None:
        if self.accepted_a is not None and not (self.is_void or self._before or now_ms < self._unsure_until_ms):
            self.state.amps, self._ends_ms = self.accepted_a, self._accepted_ends_ms
