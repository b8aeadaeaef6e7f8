"""The load of the cars still to come, from those that came on earlier days of the same kind."""

import math

import numpy as np

from aggregator_service.scheduling.cost_forecast import Series
from aggregator_service.scheduling.history.visits import Visits, is_rest_day, recent_days

MEMORY_DAYS = 14
MAX_VISITS = 10_000


class ComingCars:
    """The forecast for one day."""

    def __init__(self, visits: Visits, today: int, slot_hours: float, slots: int) -> None:
        self._hours, self._slots, self._day_slots = slot_hours, slots, max(1, round(24 / slot_hours))
        self._tabulate(visits, today)

    def forecast(self, hour: float) -> tuple[Series, Series]:
        """For each slot ahead: the kW of later arrivals, each spread over its stay; and their kWh due by then."""
        now = min(self._day_slots - 1, math.floor(hour % 24 / self._hours + 1e-6))
        return self._load_kw[now + 1, now : now + self._slots], self._due_kwh[now + 1, now : now + self._slots]

    def _tabulate(self, visits: Visits, today: int) -> None:
        """Row `r` has the cars that arrive from slot `r` of today until the end of tomorrow; a column is a slot."""
        past, day_slots = visits.last(MAX_VISITS), self._day_slots
        columns, arrival_days = day_slots + self._slots, past.arrived_h // 24
        recent = recent_days(arrival_days, today, MEMORY_DAYS)
        changes, due_kwh = np.zeros((day_slots + 1, columns + 2)), np.zeros((day_slots + 1, columns + 2))
        for ahead in (0, 1):
            days = [d for d in recent if is_rest_day(24 * d) == is_rest_day(24 * (today + ahead))]
            is_like = np.isin(arrival_days, days)
            begins = ((past.arrived_h[is_like] % 24) / self._hours + 1e-6).astype(np.intp) + ahead * day_slots
            stays, kwh = (
                np.maximum(1, past.stay_h[is_like] / self._hours).round(),
                past.need_kwh[is_like] / max(1, len(days)),
            )
            rows, ends = np.minimum(begins, day_slots), np.minimum(begins + stays, columns + 1).astype(np.intp)
            np.add.at(changes, (rows, np.minimum(begins, columns + 1)), kwh / stays)
            np.add.at(changes, (rows, ends), -kwh / stays)
            np.add.at(due_kwh, (rows, ends - 1), kwh)
        self._load_kw = np.maximum(0, changes[::-1].cumsum(axis=0)[::-1].cumsum(axis=1)) / self._hours
        self._due_kwh = due_kwh[::-1].cumsum(axis=0)[::-1].cumsum(axis=1)
