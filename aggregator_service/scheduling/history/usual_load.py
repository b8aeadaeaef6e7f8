"""The other load ahead: the usual load at each time of day, plus today's departure from it, which fades."""

import numpy as np

from aggregator_service.scheduling.cost_forecast import Series

NEW_DAY_WEIGHT = 0.25
SURPRISE_HOURS = 8  # the time in which a departure from the usual load fades
UNSEEN_SUN_HOURS = 3  # the same for a surplus, at times of day that the site has not yet seen


class UsualLoad:
    def __init__(self, slot_hours: float, slots: int, stored_kw: list[float | None] | None = None) -> None:
        self._day_slots, self._ahead = max(1, round(24 / slot_hours)), np.arange(slots)
        self._day_kw = np.array(stored_kw or [None] * self._day_slots, float)
        self._fading = np.exp(self._ahead * (-slot_hours / SURPRISE_HOURS))
        self._sun_fading = np.exp(self._ahead * (-slot_hours / UNSEEN_SUN_HOURS))
        self._is_known = bool(stored_kw)

    def stored_kw(self) -> list[float | None]:
        return [None if np.isnan(kw) else round(kw, 3) for kw in self._day_kw.tolist()] if self._is_known else []

    def note(self, slot: int, other_kw: float) -> None:
        """Call once for each slot."""
        usual_kw, self._is_known = self._day_kw[slot % self._day_slots], True
        blend_kw = other_kw if np.isnan(usual_kw) else usual_kw + NEW_DAY_WEIGHT * (other_kw - usual_kw)
        self._day_kw[slot % self._day_slots] = blend_kw

    def day_kw(self, slot: int) -> Series:
        """One usual day, from this slot on."""
        day_kw: Series = np.nan_to_num(np.roll(self._day_kw, -slot))
        return day_kw

    def forecast_kw(self, slot: int, now_kw: float) -> Series:
        """At a time of day that has not been seen, the present load is expected, but not the present sun."""
        if not (self._is_known or now_kw < 0):
            return np.full(len(self._ahead), float(now_kw))
        usual_kw = self._day_kw.take(self._ahead + slot % self._day_slots, mode="wrap")
        surprise_kw = 0 if np.isnan(usual_kw[0]) else now_kw - usual_kw[0]
        unseen_kw = max(0, now_kw) + min(0, now_kw) * self._sun_fading
        expected_kw: Series = np.where(np.isnan(usual_kw), unseen_kw, usual_kw + surprise_kw * self._fading)
        expected_kw[0] = now_kw
        return expected_kw
