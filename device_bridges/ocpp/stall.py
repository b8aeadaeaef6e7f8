"""Notices a car that should be charging and is not."""

import math

OFFERED_MS = 45_000  # the least time for which the car must have had its chance
ALARM_MS = 120_000


class Stall:
    """The site may take an unused grant away, so the time goes on until the car draws or stops asking."""

    def __init__(self) -> None:
        self._since_ms = math.inf
        self._offered_ms = 0.0
        self._offered_at_ms: int | None = None

    def update(self, now_ms: int, *, is_stuck: bool, is_offered: bool) -> None:
        if not is_stuck:
            self._since_ms, self._offered_ms, self._offered_at_ms = math.inf, 0, None
            return
        if self._offered_at_ms is not None:
            self._offered_ms += now_ms - self._offered_at_ms
        if is_offered and self._offered_at_ms is None and self._offered_ms < OFFERED_MS:
            self._since_ms = now_ms - self._offered_ms
        self._offered_at_ms = now_ms if is_offered else None

    def is_overdue(self, now_ms: int) -> bool:
        return self._offered_ms >= OFFERED_MS and now_ms - self._since_ms >= ALARM_MS
