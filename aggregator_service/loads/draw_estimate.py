"""What a real load does with its grants: when it last switched, and how its measured draw compares with its mode."""

import math
from dataclasses import dataclass

from aggregator_service.protocol.messages import Report

JUDGE_AFTER_MS = 30_000  # at a mode, at least, before a low draw is believed
MEMORY_MS = 900_000  # after which an unused or overdrawn grant gets another chance
FIRST_EXCESS_MS = 30_000  # for which a first overdraw is remembered, since it may be a stale reading
EXCESS_GROWTH = 8  # of that time, whenever one comes back
SAME_EXCESS = 0.8  # a share of the highest so far, above which an overdraw has not eased
IDLE_AFTER_MS = 60_000  # without drawing, at least, before its grant is given away
IDLE_SHARE = 0.05  # of its lowest mode, below which it counts as not drawing
LONGEST_IDLE_MS = 7_200_000  # between tries; each may pause another car
HEADROOM = 1.1
LEAST_UPTAKE = 0.1
UPTAKE_NEWS = 0.1  # a smaller change may be noise, and waits for the next plan


@dataclass(slots=True)
class DrawEstimate:
    on_ms: float = -math.inf
    off_ms: float = -math.inf
    raised_ms: float = -math.inf
    changed_ms: float = -math.inf  # when it last reported a new mode
    uptake: float = 1.0  # the share of its mode that it draws
    ceiling_w: int | None = None  # it has no use for a higher mode
    ceiling_until_ms: float = math.inf
    excess_w: int = 0  # what it draws above its mode
    excess_until_ms: float = math.inf
    excess_for_ms: int = 0
    earlier_w: int = 0  # the mode from which it was lowered, while that may still show
    lowered_ms: float = -math.inf
    late_samples: int = 0  # since it should have settled; the first may be its sensor's lag
    still_ms: float = math.inf  # since when it has had a mode and not drawn
    idle_until_ms: float = -math.inf  # until then it gets only what the others leave
    idle_for_ms: int = MEMORY_MS
    _planned_uptake: float = 1.0  # when it last called for a plan

    def granted(self, before_w: int, mode_w: int, now_ms: int) -> None:
        if mode_w > before_w:
            self.raised_ms = now_ms
            self.on_ms = self.on_ms if before_w else now_ms
        elif mode_w < before_w:
            self._lowered(before_w, now_ms)
            self.off_ms = self.off_ms if mode_w else now_ms

    def observe(self, before: Report, report: Report, now_ms: int) -> bool:
        """Returns whether the plan should change."""
        if report.mode_w != before.mode_w:
            self.changed_ms = now_ms
            self.off_ms = self.off_ms if report.mode_w else now_ms
        if report.draw_w is None:
            return False
        known, request = self._conclusions(), report.request
        if (
            request is None
            or before.request is None
            or (request.id, request.modes_w) != (before.request.id, before.request.modes_w)
        ):  # another car, perhaps
            self.uptake, self.ceiling_w, self.still_ms = 1.0, None, math.inf
            self.idle_until_ms, self.idle_for_ms = -math.inf, MEMORY_MS
        if now_ms >= self.excess_until_ms:
            self.excess_w, self.excess_until_ms = 0, math.inf
        self._judge_excess(before, report, report.draw_w, now_ms)
        if not (report.mode_w and request):
            self.still_ms = math.inf
        elif report.draw_w < IDLE_SHARE * min(request.modes_w):
            self._judge_stillness(min(request.modes_w), report.ramp_ms, now_ms)
        else:
            self.still_ms, self.idle_until_ms, self.idle_for_ms = math.inf, -math.inf, MEMORY_MS
            if now_ms - self.changed_ms >= max(report.ramp_ms, JUDGE_AFTER_MS):
                self._judge_use(report.mode_w, report.draw_w, request.modes_w, now_ms)
        return self._conclusions() != known

    def forget_old(self, now_ms: int) -> None:
        if now_ms >= self.ceiling_until_ms:
            self.ceiling_w, self.uptake, self.ceiling_until_ms = None, 1.0, math.inf

    def _conclusions(self) -> tuple[object, ...]:
        return self.ceiling_w, self.excess_w, self.idle_until_ms, self._planned_uptake

    def _lowered(self, from_w: int, now_ms: int) -> None:
        self.earlier_w, self.lowered_ms, self.late_samples = max(self.earlier_w, from_w), now_ms, 0

    def _judge_excess(self, before: Report, report: Report, draw_w: int, now_ms: int) -> None:
        """The ledger holds whatever is measured. The plan makes up for it only once it is more than a late sample."""
        mode_w = max(report.most_w, report.safe_w)
        if report.mode_w < before.mode_w:
            self._lowered(before.mode_w, now_ms)
        elif now_ms - self.lowered_ms >= report.settle_ms:
            self.late_samples += 1
            if draw_w <= mode_w or self.late_samples > 1:
                self.earlier_w = 0
        if (excess_w := draw_w - max(mode_w, self.earlier_w)) > SAME_EXCESS * self.excess_w:
            if not self.excess_w:
                self.excess_for_ms = min(MEMORY_MS, EXCESS_GROWTH * self.excess_for_ms) or FIRST_EXCESS_MS
            self.excess_w, self.excess_until_ms = max(self.excess_w, excess_w), now_ms + self.excess_for_ms

    def _judge_stillness(self, lowest_w: int, ramp_ms: int, now_ms: int) -> None:
        self.still_ms = min(self.still_ms, now_ms)
        if now_ms - self.still_ms >= max(ramp_ms, IDLE_AFTER_MS) and now_ms >= self.idle_until_ms:
            self.idle_until_ms = self.ceiling_until_ms = now_ms + self.idle_for_ms
            self.uptake, self.ceiling_w = 1.0, lowest_w
            self.idle_for_ms = min(LONGEST_IDLE_MS, 2 * self.idle_for_ms)

    def _judge_use(self, mode_w: int, draw_w: int, modes_w: tuple[int, ...], now_ms: int) -> None:
        enough_w = min((w for w in modes_w if w >= draw_w * HEADROOM), default=mode_w)
        if enough_w < mode_w:
            self.ceiling_w, self.ceiling_until_ms = enough_w, now_ms + MEMORY_MS
        elif self.ceiling_w and draw_w >= 0.95 * self.ceiling_w:  # it presses against the ceiling again
            self.ceiling_w = None
        self.uptake = min(1.0, max(LEAST_UPTAKE, draw_w / min(mode_w, enough_w)))
        if abs(self.uptake - self._planned_uptake) > UPTAKE_NEWS:
            self._planned_uptake = self.uptake
