"""The figures that one plan counts with for each request, read off its odds."""

import math
from dataclasses import dataclass

from aggregator_service.scheduling.car_odds import CarOdds
from aggregator_service.scheduling.model import Snapshot, Waiting
from aggregator_service.scheduling.modes import top_useful_kw

NEED_CHANCE = 0.7  # that a car is full within the energy that is planned for it
STRICT_NEED_CHANCE = 0.85  # the same for a stated amount, where deadlines come before money
HALF_CHANCE = 0.8  # that what is planned as its first half is at least half of its need
STAY_RISK = 0.2  # that a car has left before the time by which it is ranked
SURE_RISK = 0.14  # that it has left before the time by which its first half is due
SLOWER_SHARE = 0.03  # a real car may take this much less than it is allowed
OUTSTAYED_HOURS = 1  # is the further stay of a car that has outstayed every car like it


@dataclass(slots=True)
class Car:
    request: Waiting
    top_kwh: float  # in a whole slot
    need_kwh: float  # the further energy that it is ranked by
    due_slots: float  # until it should have that, if power is short
    booked_kwh: float  # the further energy that is booked for it
    last_slots: float  # until the end of the time in which it may be booked
    half_kwh: float = 0  # the further energy that would bring it to half of its need
    sure_slots: float = math.inf  # for which it is almost sure to stay
    is_hopeless: bool = False  # it will miss its deadline whatever it gets, and must not make others miss theirs

    @property
    def laxity(self) -> float:
        return self.due_slots - self.need_kwh / self.top_kwh

    @property
    def may_leave_short(self) -> bool:
        """Whether it lacks some of its first half, and may leave before its booking must end."""
        return self.half_kwh > 0 and self.sure_slots < self.last_slots - 0.5


def car_of(request: Waiting, site: Snapshot) -> Car:
    hours, odds, terms = site.slot_hours, request.odds, site.prospects.terms if site.prospects else None
    margin, top_kwh, left_kwh = terms.margin_slots if terms else 0, request.modes_kw[-1] * hours, request.remaining_kwh
    margin += SLOWER_SHARE * left_kwh / top_kwh if margin else 0
    stated_slots = _less_margin(request.due_slots, margin)
    if odds is None or terms is None:
        return Car(request, top_kwh, left_kwh, stated_slots, left_kwh, stated_slots, is_hopeless=request.is_impossible)
    is_strict, waited_h = terms.worth_per_kwh is None, request.waited_slots * hours
    need_kwh = _need_kwh(request, odds, STRICT_NEED_CHANCE if is_strict and odds.stated_kwh else NEED_CHANCE, top_kwh)
    half_kwh = (_need_kwh(request, odds, HALF_CHANCE, 0) - request.taken_kwh) / 2
    stay_h, sure_h = odds.stay_h(waited_h, STAY_RISK), odds.stay_h(waited_h, SURE_RISK)
    if stay_h is None or sure_h is None:
        stay_h, sure_h = math.inf if odds.has_deadline else OUTSTAYED_HOURS, 0
    due_slots = _less_margin(stay_h / hours, margin)
    if odds.has_deadline and (stay_h == math.inf or (is_strict and stated_slots < due_slots)):
        due_slots = stated_slots
    return Car(
        request,
        top_kwh,
        need_kwh,
        due_slots,
        booked_kwh=left_kwh if is_strict and odds.stated_kwh else need_kwh,
        last_slots=stated_slots if odds.has_deadline else math.inf,
        half_kwh=max(0, half_kwh),
        sure_slots=sure_h / hours,
        is_hopeless=is_strict and request.is_impossible and need_kwh == left_kwh,
    )


def top_kw(request: Waiting, site: Snapshot) -> float:
    """The highest mode that is of use. A running site plans again when a car is full, so no mode is wasted there."""
    is_running = site.prospects is not None and site.prospects.terms.margin_slots > 0
    return request.modes_kw[-1] if is_running else top_useful_kw(request, site.slot_hours)


def _less_margin(slots: float, margin: float) -> float:
    """A car that is within the margin is urgent, but not late."""
    return max(slots - margin, min(slots, margin))


def _need_kwh(request: Waiting, odds: CarOdds, chance: float, least_kwh: float) -> float:
    """A car that is not yet full is taken to want at least `least_kwh`, unless its driver asked for less."""
    likely_kwh = odds.need_kwh(request.taken_kwh, chance)
    if not odds.stated_kwh:
        return 4 * least_kwh if likely_kwh is None else max(likely_kwh, least_kwh)
    if likely_kwh is None or request.taken_kwh + likely_kwh >= 0.99 * odds.stated_kwh:
        return request.remaining_kwh
    return min(request.remaining_kwh, max(likely_kwh, least_kwh))
