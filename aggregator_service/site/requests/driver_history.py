"""Learns from each request that ends how long drivers stay and how much they take, and applies that to new ones."""

from aggregator_service.protocol.messages import StatedRequest
from aggregator_service.scheduling.lookahead.site_history import SiteHistory
from aggregator_service.site.requests.habits import Habits, Visit
from aggregator_service.site.requests.open_request import OpenRequest
from aggregator_service.storage.store import Store
from aggregator_service.storage.wall_clock import WallClock

MARGIN_MS = 600_000  # charging is planned to end this long before a deadline, since real cars start late and taper


class DriverHistory:
    def __init__(self, history: SiteHistory, speed: int, store: Store, clock: WallClock) -> None:
        self._history, self._speed, self._clock = history, speed, clock
        self._habits = Habits(store)

    def note_end(self, entry: OpenRequest, taken_wh: float, now_ms: int, *, is_full: bool) -> None:
        """Compare the stay with the deadline that was stated or taken from a habit, and the energy likewise."""
        if entry.tag and entry.assumed_energy and taken_wh:
            visit = Visit(self._clock.date_s(entry.asked_ms), (now_ms - entry.asked_ms) / 1000, round(taken_wh))
            if entry.assumed_deadline and (habit := self._habits.of(entry.tag, visit.asked_s)):
                self._history.note_end(visit.stayed_s / max(1, habit.ready_s), 0, entry.tag, is_full=False)
            self._habits.note(entry.tag, visit)
        if not (entry.assumed_deadline or entry.assumed_energy) and entry.deadline_ms > entry.asked_ms:
            stayed = (now_ms - entry.asked_ms) / (entry.deadline_ms - entry.asked_ms)
            self._history.note_end(stayed, taken_wh / entry.request.energy_wh, entry.tag, is_full=is_full)

    def usual(self, stated: StatedRequest, entry: OpenRequest | None, now_ms: int) -> tuple[int | None, int | None]:
        """The driver's usual energy, and the time left until the car should be ready, as far as these are known."""
        if not stated.tag or (stated.energy_wh and stated.due_ms is not None):
            return None, None
        asked_ms = entry.asked_ms if entry else now_ms
        if (habit := self._habits.of(stated.tag, self._clock.date_s(asked_ms))) is None:
            return None, None
        due_ms = round((asked_ms + 1000 * habit.ready_s - now_ms) * self._speed)
        return habit.energy_wh, due_ms if due_ms > MARGIN_MS else None
