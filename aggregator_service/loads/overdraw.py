"""How much a device draws above its grant.

The ledger holds whatever is measured at once. The plan makes room for an excess only when it is more than one late
sample from before a lowering. A device that takes as much on a lower mode as it did on a higher one is counted with
that whole draw on any grant, since lowering it step by step would leave the overload in place for minutes.
"""

import math
from dataclasses import dataclass

from aggregator_service.protocol.messages import Report

FIRST_MEMORY_MS = 30_000  # a first excess is forgotten soon, since it may be a stale reading
MEMORY_GROWTH = 8  # an excess that comes back is remembered this many times as long
LONGEST_MEMORY_MS = 900_000
SAME_EXCESS = 0.8  # an excess above this share of the highest so far has not eased


def tolerance_w(mode_w: int) -> int:
    """The largest excess over a mode that may be a sensor's error or a high mains voltage."""
    return mode_w // 10 + 100


@dataclass(slots=True)
class Overdraw:
    excess_w: int = 0  # above its mode, by its own sensor
    on_any_grant_w: int = 0  # what the device takes whatever its grant, by its own sensor or by the site's meter
    _overdrawn: tuple[int, int] = (0, 0)  # the highest mode on which it has clearly overdrawn, and that draw
    _forget_ms: float = math.inf
    _memory_ms: int = 0
    _lowered_from_w: int = 0  # the mode before a lowering, while that mode may still show in readings
    _lowered_ms: float = -math.inf
    _late_samples: int = 0  # readings since the lowering should have settled; the first may be the sensor's lag

    def note_lowering(self, from_w: int, now_ms: int) -> None:
        self._lowered_from_w, self._lowered_ms, self._late_samples = max(self._lowered_from_w, from_w), now_ms, 0

    def observe(self, before: Report, report: Report, draw_w: int, now_ms: int) -> None:
        if now_ms >= self._forget_ms:
            self.excess_w, self.on_any_grant_w, self._overdrawn, self._forget_ms = 0, 0, (0, 0), math.inf
        mode_w = max(report.most_w, report.safe_w)
        if report.mode_w < before.mode_w:
            self.note_lowering(before.mode_w, now_ms)
        elif now_ms - self._lowered_ms >= report.settle_ms:
            self._late_samples += 1
            if draw_w <= mode_w or self._late_samples > 1:
                self._lowered_from_w = 0
        allowed_w = max(mode_w, self._lowered_from_w)
        if allowed_w and draw_w - allowed_w > tolerance_w(allowed_w) and self._ignores_lowering(allowed_w, draw_w):
            self.on_any_grant_w, self.excess_w = max(self.on_any_grant_w, draw_w), 0
            self._remember(now_ms)
        elif (excess_w := draw_w - (allowed_w and max(allowed_w, self.on_any_grant_w))) > SAME_EXCESS * self.excess_w:
            self.excess_w = max(self.excess_w, excess_w)
            self._remember(now_ms)

    def _ignores_lowering(self, allowed_w: int, draw_w: int) -> bool:
        """Note a clear overdraw, and return whether it is as high as one on a higher mode."""
        higher_w, drawn_w = self._overdrawn
        if allowed_w >= higher_w:
            self._overdrawn = (allowed_w, draw_w)
            return self.on_any_grant_w > 0
        return draw_w >= drawn_w - (higher_w - allowed_w) / 4

    def _remember(self, now_ms: int) -> None:
        if self._forget_ms == math.inf:
            self._memory_ms = min(LONGEST_MEMORY_MS, MEMORY_GROWTH * self._memory_ms) or FIRST_MEMORY_MS
        self._forget_ms = now_ms + self._memory_ms
