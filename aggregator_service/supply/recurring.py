"""Remembers other load that keeps coming back, such as a thermostat's, so that the site leaves room for it."""

import math
from collections import deque

LEAST_SWING_W = 400
SHORT_PAUSE_MS = 120_000  # a load that is back this soon counts as recurring at once, and otherwise the second time
LONGEST_PAUSE_MS = 600_000
LEAST_MEMORY_MS = 90_000
PAUSES_REMEMBERED = 2


class RecurringLoad:
    def __init__(self) -> None:
        self._left_ms = self._returned_ms = self._until_ms = -math.inf
        self._fallen_w = self._low_w = math.inf  # the estimate after its last fall; the lowest load since the last peak
        self._memory_ms = 0.0
        self._peaks: deque[tuple[int, float]] = deque()  # each is lower and later than the one before

    def fell(self, from_w: float, to_w: float, since_ms: int) -> None:
        """The estimate has fallen, because the load has been lower since `since_ms`. Export counts as no load."""
        if from_w - max(0, to_w) >= LEAST_SWING_W:
            self._left_ms, self._fallen_w = since_ms, max(0, to_w)

    def rose(self, to_w: float, now_ms: int) -> None:
        """The other load is certainly higher than the estimate was."""
        if to_w - self._fallen_w < LEAST_SWING_W or (pause_ms := now_ms - self._left_ms) > LONGEST_PAUSE_MS:
            return
        if pause_ms <= SHORT_PAUSE_MS or self._left_ms - self._returned_ms <= LONGEST_PAUSE_MS:
            self._memory_ms = max(LEAST_MEMORY_MS, PAUSES_REMEMBERED * pause_ms)
            self._until_ms, self._low_w = now_ms + self._memory_ms, math.inf
            self._peaks.append((now_ms, to_w))
        self._left_ms, self._returned_ms = -math.inf, now_ms

    def room_w(self, likely_w: float, most_w: float, now_ms: int) -> float:
        """Follow the other load, and return the level below which the estimate must not fall."""
        peaks = self._peaks
        if now_ms >= self._until_ms:
            peaks.clear()
            return -math.inf
        self._low_w = min(self._low_w, most_w)
        if likely_w - self._low_w >= LEAST_SWING_W:
            self._until_ms, self._returned_ms, self._low_w = now_ms + self._memory_ms, now_ms, math.inf
        while peaks and peaks[-1][1] <= likely_w:
            peaks.pop()
        peaks.append((now_ms, likely_w))
        while peaks[0][0] < now_ms - self._memory_ms:
            peaks.popleft()
        return peaks[0][1]
