"""What a real load does with its grants: when it last switched, and how its measured draw compares with its mode."""

import math
from dataclasses import dataclass

from aggregator_service.protocol.messages import Report

JUDGE_AFTER_MS = 30_000  # at a mode, at least, before a low draw is believed
MEMORY_MS = 900_000  # after which an unused or overdrawn grant gets another chance
HEADROOM = 1.1
LEAST_UPTAKE = 0.1


@dataclass(slots=True)
class LoadBehaviour:
    on_ms: float = -math.inf
    off_ms: float = -math.inf
    raised_ms: float = -math.inf
    changed_ms: float = -math.inf  # when it last reported a new mode
    uptake: float = 1.0  # the share of its mode that it draws
    ceiling_w: int | None = None  # it has no use for a higher mode
    ceiling_until_ms: float = math.inf
    excess_w: int = 0  # what it draws above its mode
    excess_until_ms: float = math.inf

    def granted(self, before_w: int, mode_w: int, now_ms: int) -> None:
        if mode_w > before_w:
            self.raised_ms = now_ms
            self.on_ms = self.on_ms if before_w else now_ms
        elif before_w and not mode_w:
            self.off_ms = now_ms

    def observe(self, before: Report, report: Report, now_ms: int) -> bool:
        """Returns whether the plan should change."""
        if report.mode_w != before.mode_w:
            self.changed_ms = now_ms
            self.off_ms = self.off_ms if report.mode_w else now_ms
        if report.draw_w is None:
            return False
        known = (self.ceiling_w, self.excess_w, round(self.uptake, 2))
        if report.request is None or before.request is None or report.request.id != before.request.id:
            self.uptake, self.ceiling_w = 1.0, None  # another car, perhaps
        steady_ms, excess_w = now_ms - self.changed_ms, report.draw_w - max(report.mode_w, report.safe_w)
        if steady_ms >= report.settle_ms and excess_w > 0 and excess_w >= self.excess_w:
            self.excess_w, self.excess_until_ms = excess_w, now_ms + MEMORY_MS
        if report.mode_w and report.request and steady_ms >= max(report.ramp_ms, JUDGE_AFTER_MS):
            self._judge_use(report.mode_w, report.draw_w, report.request.modes_w, now_ms)
        return (self.ceiling_w, self.excess_w, round(self.uptake, 2)) != known

    def forget_old(self, now_ms: int) -> None:
        if now_ms >= self.ceiling_until_ms:
            self.ceiling_w, self.uptake, self.ceiling_until_ms = None, 1.0, math.inf
        if now_ms >= self.excess_until_ms:
            self.excess_w, self.excess_until_ms = 0, math.inf

    def _judge_use(self, mode_w: int, draw_w: int, modes_w: tuple[int, ...], now_ms: int) -> None:
        enough_w = min((w for w in modes_w if w >= draw_w * HEADROOM), default=mode_w)
        if enough_w < mode_w:
            self.ceiling_w, self.ceiling_until_ms = enough_w, now_ms + MEMORY_MS
        elif self.ceiling_w and draw_w >= 0.95 * self.ceiling_w:  # it presses against the ceiling again
            self.ceiling_w = None
        self.uptake = min(1.0, max(LEAST_UPTAKE, draw_w / min(mode_w, enough_w)))
