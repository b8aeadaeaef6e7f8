"""What a day's cars would cost under each limit on the site's import, worked out with hindsight for recent days."""

import math

import numpy as np

from aggregator_service.scheduling.cost_forecast import PeakCosts, Series, TariffTerms
from aggregator_service.scheduling.history.visits import Columns, Visits, is_rest_day, recent_days

MEMORY_DAYS = 28
OPEN_DAYS = 2  # cars of the latest days may still have been there when their day was last worked out
MAX_VISITS = 10_000
MAX_CARS_A_DAY = 100  # more are merged with their neighbours in the order of service
DAY_LEVELS = 28
LEVELS = 96
FORESEEN_SHARE = 0.75  # of the stay of a car whose departure was not stated truly, that a plan could have counted on


class PeakHistory:
    def __init__(self, slot_hours: float) -> None:
        self._hours, self._day_slots = slot_hours, max(1, round(24 / slot_hours))
        self._week_prices = np.full(7 * self._day_slots, np.nan)
        self._days: dict[int, tuple[bytes, Series, Series]] = {}  # the prices that were used, levels, and costs
        self.day: int | None = None  # on which `costs` was worked out
        self.costs: PeakCosts | None = None

    def update(self, visits: Visits, hour: float, terms: TariffTerms, usual_kw: Series) -> None:
        """`usual_kw` is a day's other load from the present slot on. Past prices are taken to repeat each week."""
        today, now = math.floor(hour / 24), math.floor(hour / self._hours + 1e-6)
        self.day, past = today, visits.last(MAX_VISITS)
        self._week_prices.put(np.arange(now, now + len(terms.price_per_kwh)), terms.price_per_kwh, mode="wrap")
        usual_prices = np.roll(np.resize(terms.price_per_kwh, self._day_slots), now)
        other_kw, arrival_days = np.roll(usual_kw, now), past.arrived_h // 24
        days = recent_days(arrival_days, today, MEMORY_DAYS)
        for day in days:
            prices = self._week_prices.reshape(7, -1)[day % 7]
            prices = np.where(np.isnan(prices), usual_prices, prices)
            if day >= today - OPEN_DAYS or day not in self._days or self._days[day][0] != prices.tobytes():
                cars = np.flatnonzero(arrival_days == day)
                self._days[day] = prices.tobytes(), *self._cost_of_day(past, cars, prices, other_kw, terms.car_worth)
        self._days = {day: self._days[day] for day in days}
        levels_kw = np.linspace(0, max((levels[-1] for _, levels, _ in self._days.values()), default=0), LEVELS)
        day_cost = np.zeros(LEVELS)
        for is_rest, share in ((False, 5 / 7), (True, 2 / 7)):
            like = [(kw, costs) for day, (_, kw, costs) in self._days.items() if is_rest_day(24 * day) == is_rest]
            day_cost += sum(np.interp(levels_kw, kw, costs) for kw, costs in like) * (share / max(1, len(like)))
        self.costs = PeakCosts(levels_kw, day_cost, len(days), float(other_kw.max()))

    def _cost_of_day(
        self, past: Columns, cars: np.ndarray, prices: Series, other_kw: Series, worth: float
    ) -> tuple[Series, Series]:
        """Levels, and the cost at each above that at the highest. The day's end wraps round to its beginning."""
        hours, day_slots = self._hours, self._day_slots
        begins = (past.arrived_h[cars] % 24 / hours + 1e-6).astype(np.intp)
        is_true = np.abs(past.stay_share[cars] - 1) * past.stay_h[cars] < 0.25
        stays = (past.stay_h[cars] * np.where(is_true, 1, FORESEEN_SHARE) / hours).round().clip(1, day_slots)
        needs_kwh, tops_kwh = past.need_kwh[cars], past.top_kw[cars] * hours
        stays = np.maximum(stays, np.minimum(np.ceil(needs_kwh / tops_kwh), day_slots)).astype(np.intp)
        order, merged = (begins + stays).argsort(kind="stable"), math.ceil(len(cars) / MAX_CARS_A_DAY)
        even_kw = np.zeros(day_slots)
        windows = [(begins[car] + np.arange(stays[car])) % day_slots for car in order[:: max(1, merged)]]
        for car, window in zip(order[:: max(1, merged)], windows, strict=True):
            even_kw[window] += merged * needs_kwh[car] / len(window) / hours
        levels_kw = np.linspace(0, max(1e-3, 2.5 * even_kw.max() + max(0, other_kw.max())), DAY_LEVELS)
        free_kwh, costs = np.maximum(0, levels_kw[:, None] - other_kw) * hours, np.zeros(len(levels_kw))
        for car, window in zip(order[:: max(1, merged)], windows, strict=True):
            slots = window[prices[window].argsort(kind="stable")]
            offered_kwh = np.minimum(free_kwh[:, slots], merged * tops_kwh[car])
            taken_kwh = np.minimum(
                offered_kwh, np.maximum(0, merged * needs_kwh[car] + offered_kwh - offered_kwh.cumsum(1))
            )
            free_kwh[:, slots] -= taken_kwh
            costs += taken_kwh @ np.minimum(0, prices[slots] - worth)
        return levels_kw, np.minimum.accumulate(costs) - costs.min()
