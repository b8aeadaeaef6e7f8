"""Turns the requests' booked energy into modes for the present slot."""

import math
from bisect import bisect_left

import numpy as np

from aggregator_service.scheduling.cost_forecast import CostForecast, Series
from aggregator_service.scheduling.headroom import Headroom
from aggregator_service.scheduling.lookahead.needs import Needs
from aggregator_service.scheduling.model import TOLERANCE_KW, TOLERANCE_KWH, Plan, Snapshot, Waiting
from aggregator_service.scheduling.modes import highest_fitting_kw, top_useful_kw

START_RISK = 0.02  # the risk of leaving early above which a car starts charging as it arrives
HALF_RISK = 0.1  # the risk of leaving early above which a car gets the first half of its energy at once
FILL_RISK = 0.2  # if more than this share of cars fill up short of what they asked for, more cars run at once
GENTLE_SHARE = 0.7  # of its top mode, which each car then gets first, since a car that fills up wastes its slot
CAUTIOUS_CHANCE = 0.95  # the first half of a car's energy is planned for a stay that is at least this likely
HALF_SLACK_HOURS = 0.5
SHORTEST_PAUSE_HOURS = 0.75
PAUSE_EVERY_HOURS = 24  # the plan may choose to pause a car once, and once more for each such period that it stays


def share(site: Snapshot, prospects: CostForecast, needs: Needs, booked_kwh: Series, level_kw: float) -> Plan:
    requests, hours, other_kw = needs.requests, site.slot_hours, float(prospects.other_kw[0])
    is_strict = prospects.terms.worth_per_kwh is None
    order = _order(needs, hours, is_strict=is_strict)
    half_kwh = np.minimum(needs.to_half_kwh, needs.top_kwh) * (needs.leaving > HALF_RISK)
    wanted_kw = np.maximum(booked_kwh[:, 0], half_kwh) / hours
    must_kw = (needs.kwh - needs.top_kwh * np.maximum(0, needs.due_slots - 1)).clip(0, needs.top_kwh) / hours
    tops_kw = [
        _mode_for(request, kw, hours) if kw >= request.modes_kw[0] / 2 or min(kw, must) > TOLERANCE_KWH else 0.0
        for request, kw, must in zip(requests, wanted_kw.tolist(), must_kw.tolist(), strict=True)
    ]
    floors, budget_kw = _floors(needs, order, booked_kwh, tops_kw, hours), level_kw - other_kw
    is_all_surplus = 0 < wanted_kw.sum() <= TOLERANCE_KW - other_kw and not must_kw.any()
    if is_all_surplus:  # do not buy power just to round up to a mode
        floors += [n for n in order if tops_kw[n]]
        budget_kw = max(-other_kw, sum(requests[n].modes_kw[0] for n in set(floors)))
    room, plan = Headroom(site), dict[str, float]()
    for number in order if is_strict else ():
        if must_kw[number] > TOLERANCE_KWH:
            _raise(requests[number], _mode_for(requests[number], must_kw[number], hours), plan, room)
    room.spare_kw = min(room.spare_kw, budget_kw - sum(plan.values()))
    for number in floors:
        _raise(requests[number], requests[number].modes_kw[0], plan, room)
    for number in order if prospects.taking[-1] < 1 - FILL_RISK and not is_strict else ():
        _raise(requests[number], min(tops_kw[number], GENTLE_SHARE * requests[number].modes_kw[-1]), plan, room)
    for number in order:
        _raise(requests[number], tops_kw[number], plan, room)
    return plan


def _order(needs: Needs, hours: float, *, is_strict: bool) -> list[int]:
    """Return the request indexes, least laxity first.

    Unless deadlines are strict, cars that may leave with less than half of their energy come before all others.
    """
    rank = (needs.due_slots if is_strict else needs.stay_slots(0.5)) - needs.kwh / needs.top_kwh
    if not is_strict:
        sure_slots = needs.stay_slots(CAUTIOUS_CHANCE)
        is_at_risk = (needs.to_half_kwh > 0) & (
            sure_slots - needs.to_half_kwh / needs.top_kwh < HALF_SLACK_HOURS / hours
        )
        rank = np.where(is_at_risk, sure_slots + 2 * needs.got_kwh / needs.top_kwh - 1e9, rank)
    order: list[int] = rank.argsort(kind="stable").tolist()
    return order


def _floors(needs: Needs, order: list[int], booked_kwh: Series, tops_kw: list[float], hours: float) -> list[int]:
    """Return the requests that get their lowest mode first: new arrivals, then cars that should not be paused."""
    requests = needs.requests
    first_kwh = np.array([request.modes_kw[0] for request in requests]) * (0.9 * hours)
    starts = ((needs.got_kwh < first_kwh) & (needs.leaving > START_RISK)).tolist()
    is_due_soon = (booked_kwh[:, : math.ceil(SHORTEST_PAUSE_HOURS / hours)].sum(axis=1) > TOLERANCE_KWH).tolist()
    running = (n for n in order if requests[n].mode_kw)
    kept = [n for n in running if _keeps_running(requests[n], hours, is_due_soon[n] and not tops_kw[n])]
    return [n for n in order if starts[n]] + kept


def _keeps_running(request: Waiting, hours: float, would_be_short: bool) -> bool:
    return would_be_short or request.pauses > request.waited_slots * hours // PAUSE_EVERY_HOURS


def _mode_for(request: Waiting, kw: float, hours: float) -> float:
    """Return the lowest mode that averages `kw` over the slot, even if the deadline falls inside the slot."""
    modes_kw, kw = request.modes_kw, kw / request.due_slots if 0 < request.due_slots < 1 else kw
    return min(top_useful_kw(request, hours), modes_kw[bisect_left(modes_kw, kw - TOLERANCE_KWH, 0, len(modes_kw) - 1)])


def _raise(request: Waiting, top_kw: float, plan: dict[str, float], room: Headroom) -> None:
    if top_kw > (held_kw := plan.get(request.id, 0.0)):
        kw = highest_fitting_kw(request.modes_kw, min(top_kw, held_kw + room.for_kw(request.wiring)))
        if kw > held_kw:
            plan[request.id] = kw
            room.take(request.wiring, kw - held_kw)
