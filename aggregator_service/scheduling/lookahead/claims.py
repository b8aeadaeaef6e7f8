"""What each car asks of the present slot: the most that it wants, and the modes that come before any ranking."""

import math
from bisect import bisect_left
from collections.abc import Sequence

from aggregator_service.scheduling.cost_forecast import CostForecast, Series
from aggregator_service.scheduling.lookahead.cars import Car
from aggregator_service.scheduling.model import TOLERANCE_KWH, Waiting
from aggregator_service.scheduling.modes import top_useful_kw

START_HOURS = 0.2  # at its lowest mode, that a car gets as it arrives if it may leave early
START_RISK = 0.005  # of leaving before its booking or its turn, above which a car starts as it arrives
HALF_SLACK_HOURS = 0.5
SHORTEST_PAUSE_HOURS = 0.75
PAUSE_EVERY_HOURS = 24  # a car is paused by choice once, and once more for each of these that it stays
UNBROKEN_SHARE = 0.7  # of the slots up to its last booking, that a car must have booked to start with no pause left

Claim = tuple[Car, float]  # a car, and a mode


def wanted_kw(car: Car, booked_kwh: Series, forecast: CostForecast, hours: float) -> float:
    """The mode that gives what the car has booked in the present slot."""
    request, rest = car.request, 1 - forecast.elapsed
    if (now_kwh := float(booked_kwh[0])) <= TOLERANCE_KWH:
        return 0
    span = min(rest, car.last_slots) if car.last_slots > 0 else rest
    kw, modes_kw = now_kwh / span / hours, request.modes_kw
    can_wait = car.booked_kwh <= car.top_kwh * (min(car.last_slots, car.due_slots) - rest)
    if now_kwh >= car.booked_kwh - TOLERANCE_KWH:  # it may want more than is planned for
        return modes_kw[-1]
    if can_wait and (kw < modes_kw[0] / 2 or _would_be_broken(car, booked_kwh, hours)):
        return 0
    return _mode_for(request, kw)


def least_kw(car: Car, wanted_kw: float) -> float:
    """What the car gets even if the surplus does not cover it: all that it wants if it has no time to spare."""
    request = car.request
    if not (wanted_kw or request.mode_kw):
        return 0
    return max(request.modes_kw[0], wanted_kw if car.laxity < 1 or request.at_once or not request.may_wait else 0)


def first_claims(cars: Sequence[Car], wants_kw: dict[str, float], soon: set[str], hours: float) -> list[Claim]:
    """The modes that are given before any ranking, in order. `soon` has the cars that have booked a slot shortly.

    They are for: "charge now", a start, cars that have been paused enough, the first half of cars that may soon leave,
    and cars that are not to be paused for a price.
    """
    leavers = [car for car in cars if car.sure_slots < math.inf]  # a device that never leaves is no car
    starts = [(car, car.request.modes_kw[0]) for car in cars if _should_start(car, hours)]
    at_once = [(car, wants_kw[car.request.id]) for car in cars if car.request.at_once]
    running = [(car, car.request.modes_kw[0]) for car in leavers if car.request.mode_kw]
    at_risk = [car for car in leavers if car.half_kwh > 0 and _half_slack_h(car, hours) < HALF_SLACK_HOURS]
    at_risk.sort(key=lambda car: car.sure_slots + 2 * car.request.taken_kwh / car.top_kwh)
    halves = [(car, min(wants_kw[car.request.id], _mode_for(car.request, car.half_kwh / hours))) for car in at_risk]
    paused_enough = [(car, kw) for car, kw in running if _pauses_left(car.request, hours) + (car.half_kwh <= 0) <= 0]
    through_dear_slots = [
        (car, kw)
        for car, kw in running
        if not wants_kw[car.request.id] and (car.request.id in soon or _pauses_left(car.request, hours) <= 0)
    ]
    return [*at_once, *starts, *paused_enough, *halves, *through_dear_slots]


def present_claims(cars: Sequence[Car], wants_kw: dict[str, float], first: list[Claim]) -> list[Claim]:
    """The modes that running cars have and still want. Lowest modes come first, so that all keep charging."""
    claimed = {car.request.id for car, kw in first if kw}
    running = [car for car in cars if car.request.mode_kw and (wants_kw[car.request.id] or car.request.id in claimed)]
    running.sort(key=lambda car: car.request.id not in claimed)
    lowest = [(car, car.request.modes_kw[0]) for car in running]
    return lowest + [(car, min(car.request.mode_kw, wants_kw[car.request.id])) for car in running]


def deadline_claims(cars: Sequence[Car], hours: float) -> list[Claim]:
    """The modes without which cars would miss a stated deadline. Where deadlines come first, no peak limits these."""
    claims = []
    for car in cars:
        request, span = car.request, min(1, car.last_slots) if car.last_slots > 0 else 1
        must_kwh = car.need_kwh - car.top_kwh * max(0, car.last_slots - 1)
        if must_kwh > TOLERANCE_KWH and not car.is_hopeless:
            claims.append((car, min(_mode_for(request, must_kwh / span / hours), top_useful_kw(request, hours))))
    return claims


def _mode_for(request: Waiting, kw: float) -> float:
    """The lowest mode that gives this much, or the highest."""
    return request.modes_kw[bisect_left(request.modes_kw, kw - TOLERANCE_KWH, 0, len(request.modes_kw) - 1)]


def is_booked_soon(booked_kwh: Series, hours: float) -> bool:
    return bool(booked_kwh[: math.ceil(SHORTEST_PAUSE_HOURS / hours)].sum() > TOLERANCE_KWH)


def _should_start(car: Car, hours: float) -> bool:
    request = car.request
    if request.odds is None or request.taken_kwh >= request.modes_kw[0] * START_HOURS:
        return False
    safe_h = request.odds.stay_h(request.waited_slots * hours, START_RISK) or 0
    return safe_h < min(request.due_slots * hours - 1e-6, 1e5) or not request.odds.has_deadline


def _half_slack_h(car: Car, hours: float) -> float:
    return (car.sure_slots - car.half_kwh / car.top_kwh) * hours


def _pauses_left(request: Waiting, hours: float) -> float:
    """For a lower price. A shortage may pause a car once more, if the car has its first half."""
    return 1 + request.waited_slots * hours // PAUSE_EVERY_HOURS - request.pauses


def _would_be_broken(car: Car, booked_kwh: Series, hours: float) -> bool:
    """Whether a car that starts now would have to run on through many slots that it has not booked."""
    request = car.request
    if request.mode_kw or _pauses_left(request, hours) > 0 or car.may_leave_short:
        return False
    booked = (booked_kwh > TOLERANCE_KWH).nonzero()[0]
    return bool(len(booked) < UNBROKEN_SHARE * (booked[-1] + 1))
