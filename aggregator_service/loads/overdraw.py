"""How much a device draws above its grant.

The ledger holds whatever is measured at once. The plan makes room for an excess only when it is more than one late
sample from before a lowering.
"""

import math
from dataclasses import dataclass

from aggregator_service.protocol.messages import Report

FIRST_MEMORY_MS = 30_000  # a first excess is forgotten soon, since it may be a stale reading
MEMORY_GROWTH = 8  # an excess that comes back is remembered this many times as long
LONGEST_MEMORY_MS = 900_000
SAME_EXCESS = 0.8  # an excess above this share of the highest so far has not eased


@dataclass(slots=True)
class Overdraw:
    excess_w: int = 0  # above its mode, by its own sensor
    on_any_grant_w: int = 0  # what a device without a sensor takes whatever its grant, by the site's meter
    _forget_ms: float = math.inf
    _memory_ms: int = 0
    _lowered_from_w: int = 0  # the mode before a lowering, while that mode may still show in readings
    _lowered_ms: float = -math.inf
    _late_samples: int = 0  # readings since the lowering should have settled; the first may be the sensor's lag

    def note_lowering(self, from_w: int, now_ms: int) -> None:
        self._lowered_from_w, self._lowered_ms, self._late_samples = max(self._lowered_from_w, from_w), now_ms, 0

    def observe(self, before: Report, report: Report, draw_w: int, now_ms: int) -> None:
        if now_ms >= self._forget_ms:
            self.excess_w, self._forget_ms = 0, math.inf
        mode_w = max(report.most_w, report.safe_w)
        if report.mode_w < before.mode_w:
            self.note_lowering(before.mode_w, now_ms)
        elif now_ms - self._lowered_ms >= report.settle_ms:
            self._late_samples += 1
            if draw_w <= mode_w or self._late_samples > 1:
                self._lowered_from_w = 0
        if (excess_w := draw_w - max(mode_w, self._lowered_from_w)) > SAME_EXCESS * self.excess_w:
            if not self.excess_w:
                self._memory_ms = min(LONGEST_MEMORY_MS, MEMORY_GROWTH * self._memory_ms) or FIRST_MEMORY_MS
            self.excess_w, self._forget_ms = max(self.excess_w, excess_w), now_ms + self._memory_ms
