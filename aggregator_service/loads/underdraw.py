"""How much of its grant a device leaves unused: a car may take a little less than it may, taper, or be full."""

import math
from dataclasses import dataclass

from aggregator_service.protocol.messages import Report

JUDGE_AFTER_MS = 30_000  # the least time at a mode before a low draw is believed
MEMORY_MS = 900_000  # after this a device that left its grant unused is offered more again
IDLE_AFTER_MS = 60_000  # the least time without a draw before a device's grant is given away
IDLE_SHARE = 0.05  # a device that draws less than this share of a mode counts as not drawing
LONGEST_IDLE_MS = 7_200_000  # between tries of an idle device; each try may pause another car
HEADROOM = 1.1  # a device keeps a mode of at least this many times its draw
LEAST_UPTAKE = 0.1
UPTAKE_NEWS = 0.1  # a smaller change of the uptake may be noise, and waits for the next plan


def draws_nothing(draw_w: int, mode_w: int) -> bool:
    return draw_w < IDLE_SHARE * mode_w


@dataclass(slots=True)
class Underdraw:
    uptake: float = 1.0  # the share of its mode that the device draws
    ceiling_w: int | None = None  # the device has no use for a higher mode
    is_idle: bool = False  # it drew nothing when it last had a mode
    idle_until_ms: float = -math.inf  # then an idle device is tried again
    _lowest_w: int = 0
    _patience_ms: int = IDLE_AFTER_MS
    _ceiling_until_ms: float = math.inf
    _still_since_ms: float = math.inf  # since when it has had a mode and not drawn
    _idle_for_ms: int = MEMORY_MS
    _planned_uptake: float = 1.0  # the uptake that last called for a plan

    def findings(self) -> tuple[object, ...]:
        """A change of these calls for a new plan."""
        return self.ceiling_w, self.idle_until_ms, self._planned_uptake

    def observe(self, before: Report, report: Report, draw_w: int, at_mode_ms: float, now_ms: int) -> None:
        """`at_mode_ms` is how long the device has had its present mode."""
        request, earlier = report.request, before.request
        if request is None or earlier is None or request.id != earlier.id or request.modes_w != earlier.modes_w:
            self.uptake, self.ceiling_w = 1.0, None  # it may be another car
            self._stop_idling()
        if not (report.mode_w and request):
            self._still_since_ms = math.inf
        elif draws_nothing(draw_w, lowest_w := min(request.modes_w)):
            self._lowest_w, self._patience_ms = lowest_w, max(report.ramp_ms, IDLE_AFTER_MS)
            self._still_since_ms = min(self._still_since_ms, now_ms)
            self._note_no_draw(now_ms)
        else:
            self._stop_idling()
            if at_mode_ms >= max(report.ramp_ms, JUDGE_AFTER_MS):
                self._note_draw(report.mode_w, draw_w, request.modes_w, now_ms)

    @property
    def idle_from_ms(self) -> float:
        """When the device will count as idle, or be found idle again, unless it starts to draw."""
        return max(self._still_since_ms + self._patience_ms, self.idle_until_ms)

    def review(self, now_ms: int) -> None:
        """A device reports when its draw changes, so time without a report counts too."""
        self._note_no_draw(now_ms)
        if now_ms >= self._ceiling_until_ms:
            self.ceiling_w, self.uptake, self._ceiling_until_ms = None, 1.0, math.inf

    def lose_sight(self) -> bool:
        """A report without a draw is no sign of an idle device. Returns whether the device counted as idle."""
        was_idle = self.is_idle
        self._stop_idling()
        return was_idle

    def _stop_idling(self) -> None:
        self._still_since_ms, self.idle_until_ms, self._idle_for_ms = math.inf, -math.inf, MEMORY_MS
        self.is_idle = False

    def _note_no_draw(self, now_ms: int) -> None:
        if now_ms >= self.idle_from_ms:
            self.idle_until_ms = self._ceiling_until_ms = now_ms + self._idle_for_ms
            self.is_idle, self.uptake, self.ceiling_w = True, 1.0, self._lowest_w
            self._idle_for_ms = min(LONGEST_IDLE_MS, 2 * self._idle_for_ms)

    def _note_draw(self, mode_w: int, draw_w: int, modes_w: tuple[int, ...], now_ms: int) -> None:
        enough_w = min((w for w in modes_w if w >= draw_w * HEADROOM), default=mode_w)
        if enough_w < mode_w:
            self.ceiling_w, self._ceiling_until_ms = enough_w, now_ms + MEMORY_MS
        elif self.ceiling_w and draw_w >= 0.95 * self.ceiling_w:  # it presses against the ceiling again
            self.ceiling_w = None
        self.uptake = min(1.0, max(LEAST_UPTAKE, draw_w / min(mode_w, enough_w)))
        if abs(self.uptake - self._planned_uptake) > UPTAKE_NEWS:
            self._planned_uptake = self.uptake
