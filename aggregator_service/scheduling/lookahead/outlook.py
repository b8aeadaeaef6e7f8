"""What `lookahead` expects to do after the present plan: the same booking, with the present slot as it was decided."""

import math
from collections.abc import Sequence

import numpy as np

from aggregator_service.scheduling.cost_forecast import CostForecast, Series
from aggregator_service.scheduling.lookahead.booking import Calendar
from aggregator_service.scheduling.lookahead.cars import Car
from aggregator_service.scheduling.model import Outlook, Plan, Snapshot

NEGLIGIBLE_KWH = 0.005
PUT_OFF_SLOTS = 2  # a car counts as put off if it is to finish this much later than it could at its top mode


def outlook_after(site: Snapshot, forecast: CostForecast, plan: Plan, cars: Sequence[Car], level_kw: float) -> Outlook:
    """A stated amount is followed to its end, also where the policy expects the car to be full sooner."""
    slots, rest_h = len(forecast.other_kw), (1 - forecast.elapsed) * site.slot_hours
    calendar, rows = Calendar(site, forecast, level_kw, slots), {r.id: row for row, r in enumerate(site.requests)}
    kwh, shortfall_kwh = np.zeros((len(rows), slots)), np.zeros(len(rows))
    finish_slots = np.full(len(rows), math.inf)
    for car in sorted(cars, key=lambda car: car.is_hopeless):
        now_kwh = min(plan.get(car.request.id, 0) * rest_h, _whole_kwh(car))
        kwh[rows[car.request.id]] = calendar.book(car, now_kwh)
    for car in cars:
        row, whole_kwh = rows[car.request.id], _whole_kwh(car)
        if (left_kwh := whole_kwh - kwh[row].sum()) > NEGLIGIBLE_KWH:
            calendar.book_late(car, kwh[row], left_kwh)
    for car in cars:
        row, whole_kwh, due_slots = rows[car.request.id], _whole_kwh(car), car.request.due_slots
        total_kwh = np.concatenate(([0], kwh[row].cumsum()))
        if total_kwh[-1] >= whole_kwh - NEGLIGIBLE_KWH:
            finish_slots[row] = _finish_slots(car, kwh[row], total_kwh, calendar, plan, site.slot_hours)
        if finish_slots[row] > due_slots:
            lacking_kwh = whole_kwh - np.interp(due_slots, np.append(0, calendar.ends), total_kwh)
            shortfall_kwh[row] = lacking_kwh if lacking_kwh > NEGLIGIBLE_KWH else 0
        elif _may_move(car, finish_slots[row], forecast, calendar, level_kw):
            finish_slots[row] = due_slots
        else:
            finish_slots[row] = min(due_slots, finish_slots[row] + forecast.terms.margin_slots)
    for request in site.requests:
        if request.is_resting:  # it starts in a moment, with the next plan
            finish_slots[rows[request.id]] = max(
                request.due_slots, request.remaining_kwh / request.modes_kw[-1] / site.slot_hours
            )
    return Outlook(kwh, finish_slots, shortfall_kwh)


def _whole_kwh(car: Car) -> float:
    odds = car.request.odds
    return car.booked_kwh if odds and not odds.stated_kwh else car.request.remaining_kwh


def _finish_slots(car: Car, kwh: Series, total_kwh: Series, calendar: Calendar, plan: Plan, hours: float) -> float:
    last = max(0, int(total_kwh.searchsorted(total_kwh[-1] - 1e-6)) - 1)
    if last == 0 and (now_kw := plan.get(car.request.id, 0)):
        return float(kwh[0]) / now_kw / hours
    is_late = calendar.ends[last] > car.last_slots
    if is_late:  # it hurries
        return float(min(calendar.ends[last], calendar.begins[last] + max(kwh[last] / car.top_kwh, 0)))
    return float(calendar.ends[last])


def _may_move(car: Car, finish_slots: float, forecast: CostForecast, calendar: Calendar, level_kw: float) -> bool:
    """Whether later cars, the weather or new prices may yet put it off. Only its deadline is then promised."""
    request = car.request
    if request.at_once or (request.odds and not request.odds.has_deadline):
        return False
    slots = math.ceil(request.due_slots + forecast.elapsed)
    is_put_off = finish_slots > request.remaining_kwh / car.top_kwh + PUT_OFF_SLOTS
    if is_put_off and forecast.coming_kw[:slots].any():  # those cars will want the same cheap hours
        return True
    return level_kw < math.inf or slots > forecast.terms.known_slots or calendar.is_contested(slots)
