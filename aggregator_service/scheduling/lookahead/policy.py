"""`lookahead`'s plan for the present slot, in four steps.

1. Each car's odds give the energy and the time that are planned for.
2. Under a demand charge, the site chooses a limit on its import.
3. Each car books the slots in which its energy is expected to cost least, and wants what it has booked now.
4. If the cars want more than there is, those that would lose most by waiting come first.

Where every statement is certain and no kWh is cheaper later, each car wants all that it can take, and only step 4 acts.
"""

import math

from msgspec.structs import replace

from aggregator_service.scheduling.cost_forecast import CostForecast
from aggregator_service.scheduling.headroom import Headroom
from aggregator_service.scheduling.lookahead import booking, claims, packing, peak
from aggregator_service.scheduling.lookahead.cars import Car, car_of, top_kw
from aggregator_service.scheduling.lookahead.outlook import outlook_after
from aggregator_service.scheduling.model import TOLERANCE_KW, Outlook, Plan, Snapshot, Waiting
from aggregator_service.scheduling.modes import by_id, highest_fitting_kw


def plan(site: Snapshot) -> Plan:
    return Decision(site).modes_kw


class Decision:
    def __init__(self, site: Snapshot) -> None:
        self.modes_kw: dict[str, float] = {}
        self._site, self._room, forecast, hours = site, Headroom(site), site.prospects, site.slot_hours
        requests = by_id(site.requests)
        self._cars = [car_of(request, site) for request in requests if not (request.is_idle or request.is_resting)]
        self._wants_kw = {car.request.id: top_kw(car.request, site) for car in self._cars}
        self._soon: set[str] = set()  # running cars that want nothing now, but have booked a slot shortly
        self._level_kw = self._budget_kw = math.inf  # for the site's import; for the devices now
        self._is_on_surplus = False
        if forecast and self._cars:
            self._cars.sort(key=lambda car: (not car.request.at_once, car.laxity))
            self._level_kw = peak.level_kw(forecast, self._cars, hours)
            self._budget_kw = max(0, self._level_kw - float(forecast.other_kw[0]))
            if booking.may_pay_to_wait(forecast, self._cars):
                self._book(forecast)
        idle = [request for request in requests if request.is_idle and not request.is_resting]
        self.served_last = {r.id for r in idle} | {car.request.id for car in self._cars if car.is_hopeless}
        self._share(requests)
        for request in idle:  # it draws nothing, so it needs room only under the cap and the fuses
            self._raise(request, request.modes_kw[0])

    def held_by(self, request: Waiting, mode_kw: float) -> str:
        if self._site.prospects is None or request.id not in self._wants_kw:
            return ""
        if mode_kw >= self._wants_kw[request.id]:
            return "price"
        added_kw = min(kw for kw in request.modes_kw if kw > mode_kw) - mode_kw
        if added_kw > self._room.for_kw(request.wiring) + TOLERANCE_KW:
            return ""
        return "price" if self._is_on_surplus else "peak" if self._level_kw < math.inf else ""

    def outlook(self, plan: Plan) -> Outlook | None:
        forecast = self._site.prospects
        return outlook_after(self._site, forecast, plan, self._cars, self._level_kw) if forecast else None

    def _book(self, forecast: CostForecast) -> None:
        """Lower what each car wants now to what it has booked."""
        hours, wants_kw, booked_kw = self._site.slot_hours, self._wants_kw, 0.0
        calendar = booking.Calendar(self._site, forecast, self._level_kw, booking.booked_slots(forecast, self._cars))
        calendar.open_present()
        for car in self._cars:
            id, booked_kwh = car.request.id, calendar.book(car)
            wants_kw[id] = min(wants_kw[id], claims.wanted_kw(car, booked_kwh, forecast, hours))
            booked_kw += float(booked_kwh[0]) / (1 - forecast.elapsed) / hours
            if not wants_kw[id] and car.request.mode_kw and claims.is_booked_soon(booked_kwh, hours):
                self._soon.add(id)
        surplus_kw = -float(forecast.other_kw[0])
        if 0 < booked_kw <= surplus_kw + 1e-6:  # nothing is bought just to round up to a mode
            least_kw = sum(claims.least_kw(car, wants_kw[car.request.id]) for car in self._cars)
            self._budget_kw, self._is_on_surplus = min(self._budget_kw, max(surplus_kw, least_kw)), True

    def _share(self, requests: list[Waiting]) -> None:
        """Floors first, then the claims, then the ranked steps, and last whoever can use what is left."""
        room, wants_kw, cars = self._room, self._wants_kw, self._cars
        for request in requests:
            if request.floor_kw:
                self.modes_kw[request.id] = request.floor_kw
                room.take(request.wiring, request.floor_kw)
        if (
            self._budget_kw < room.spare_kw
            and self._site.prospects
            and self._site.prospects.terms.worth_per_kwh is None
        ):
            for car, kw in claims.deadline_claims(cars, self._site.slot_hours):
                self._raise(car.request, kw)
        beyond_kw = max(0, room.spare_kw - max(0, self._budget_kw - sum(self.modes_kw.values())))
        room.spare_kw -= beyond_kw
        first = claims.first_claims(cars, wants_kw, self._soon, self._site.slot_hours)
        if self._site.keeps_shares and self._site.prospects:
            first = claims.present_claims(cars, wants_kw, first) + first
        for car, kw in first:
            self._raise(car.request, kw)
        for car in cars if self._is_on_surplus else ():
            self._raise(car.request, min(wants_kw[car.request.id], car.request.modes_kw[0]))
        ranked = [_as_planned(car) for car in cars if wants_kw[car.request.id] and not car.is_hopeless]
        packing.share(self._within_budget(ranked), wants_kw, self.modes_kw, room)
        for car in sorted(cars, key=lambda car: car.is_hopeless):
            if car.is_hopeless or car.request.odds or len(car.request.modes_kw) > packing.MAX_STEPS:
                self._raise(car.request, wants_kw[car.request.id])
        room.spare_kw += beyond_kw

    def _within_budget(self, requests: list[Waiting]) -> Snapshot:
        site, most_kw = self._site, self._budget_kw
        if most_kw == math.inf:
            return replace(site, requests=requests)
        later_kw = [min(kw, most_kw) for kw in site.later_caps_kw]
        return replace(site, requests=requests, cap_kw=min(site.cap_kw, most_kw), later_caps_kw=later_kw)

    def _raise(self, request: Waiting, most_kw: float) -> None:
        if most_kw > (held_kw := self.modes_kw.get(request.id, 0.0)) + TOLERANCE_KW:
            kw = highest_fitting_kw(request.modes_kw, min(most_kw, held_kw + self._room.for_kw(request.wiring)))
            if kw > held_kw:
                self.modes_kw[request.id] = kw
                self._room.take(request.wiring, kw - held_kw)


def _as_planned(car: Car) -> Waiting:
    request = car.request
    if (car.need_kwh, car.due_slots) == (request.remaining_kwh, request.due_slots):
        return request
    return replace(request, remaining_kwh=car.need_kwh, due_slots=car.due_slots)
