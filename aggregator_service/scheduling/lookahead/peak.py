"""The limit that a site with a demand charge sets on its import: the one with the least expected cost."""

import math
from collections.abc import Sequence

import numpy as np

from aggregator_service.scheduling.cost_forecast import CostForecast
from aggregator_service.scheduling.lookahead.cars import Car

TODAY_DAYS = 1  # the weight of today among the days from which the rest of the billing period is forecast
COMING_SHARE = 0.7  # of the energy of cars still to come that may raise the limit today
MIDDLE = 0.5  # the chances of many cars even out, so the limit counts with the middle of each car's odds
SHORT_WORTH = 2  # times its worth, for energy that the limit withholds: some of it is of cars' first halves
TRIED_LEVELS = 48


def level_kw(forecast: CostForecast, cars: Sequence[Car], slot_hours: float) -> float:
    """Weighs the demand charge against the energy that today's cars would lack, and the cost on the days left."""
    terms, past = forecast.terms, forecast.peak_costs
    if not terms.demand_charge_per_kw or past is None or not cars:
        return math.inf
    for_one_car_kw = max(car.request.modes_kw[-1 if car.request.at_once else 0] for car in cars)
    least_kw = max(forecast.peak_kw, past.other_peak_kw, float(forecast.other_kw.min()) + for_one_car_kw)
    if any(car.request.at_once for car in cars):
        least_kw = max(least_kw, float(forecast.other_kw[0]) + for_one_car_kw)
    ends, other_kw = np.arange(1, len(forecast.other_kw) + 1) - forecast.elapsed, forecast.other_kw
    figures = np.array([_figures(car, slot_hours, is_strict=terms.worth_per_kwh is None) for car in cars]).T[:, :, None]
    can_wait_kwh = figures[3] * np.maximum(0, figures[2] - ends)
    due_kwh, half_kwh = np.maximum(0, figures[:2] - can_wait_kwh).sum(axis=1) + slot_hours * (
        other_kw.cumsum() - forecast.elapsed * other_kw[0]
    )
    due_kwh += COMING_SHARE * forecast.coming_due_kwh
    hours = np.maximum(ends, 0.25) * slot_hours
    enough_kw = float((due_kwh / hours).max())
    least_kw = max(least_kw, float((half_kwh / hours).max()))  # no saving is worth cars leaving with under half
    if terms.worth_per_kwh is None:
        least_kw = max(least_kw, enough_kw)
    if (most_kw := max(enough_kw, past.levels_kw[-1])) <= least_kw:
        return least_kw
    levels_kw, days_left = np.linspace(least_kw, most_kw, TRIED_LEVELS), terms.billed_slots * slot_hours / 24
    today_share = TODAY_DAYS / (past.days + 1)
    costs = terms.demand_charge_per_kw * levels_kw
    costs += days_left * (1 - today_share) * np.interp(levels_kw, past.levels_kw, past.day_cost)
    if enough_kw > least_kw:
        lacking_kwh = np.maximum(0, (due_kwh - levels_kw[:, None] * (ends * slot_hours)).max(axis=1))
        costs += (
            (1 + days_left * today_share)
            * (SHORT_WORTH * terms.car_worth - terms.price_per_kwh[:24].mean())
            * lacking_kwh
        )
    return float(levels_kw[costs.argmin()])


def _figures(car: Car, slot_hours: float, *, is_strict: bool) -> tuple[float, float, float, float]:
    """The car's further need, the part of that which is of its first half, its slots left, and its most in a slot."""
    request, need_kwh, due_slots = car.request, car.need_kwh, car.due_slots
    if odds := request.odds:
        if not (is_strict and odds.stated_kwh):
            need_kwh = min(need_kwh, odds.need_kwh(request.taken_kwh, MIDDLE) or need_kwh)
        stay_slots = (odds.stay_h(request.waited_slots * slot_hours, MIDDLE) or 0) / slot_hours
        if stay_slots < math.inf:
            due_slots = max(due_slots, min(stay_slots, car.last_slots) if is_strict else stay_slots - 1)
    return need_kwh, (need_kwh - request.taken_kwh) / 2, max(due_slots, need_kwh / car.top_kwh), car.top_kwh
