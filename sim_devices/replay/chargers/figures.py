"""The figures of a replay through chargers. Only the billed ones come from the installation; the rest are physics."""

import math
from collections import Counter, defaultdict
from collections.abc import Callable, Sequence

from msgspec import Struct

from aggregator_service.protocol.messages import Finished
from aggregator_service.scheduling.loss import lateness_weights
from sim_devices.replay.chargers.drivers import Visit
from sim_devices.scenarios.bill import Delivered, energy_cost
from sim_devices.scenarios.scenario import Scenario, Site
from sim_devices.scenarios.schedule import Row
from sim_devices.scenarios.score import Outcome

READY_GRACE_MS = 900_000
COST_TOLERANCE = 0.1
HALF_A_CENT = 0.005
ROUNDING_WH = 2  # a register is read in whole watt-hours, at both ends of a charge
EMPTY_MINUTES = 2  # a car that got less than this at its top power, and under half its need, counts as empty


class InstallationFigures(Struct, frozen=True, kw_only=True):
    billed_kwh: float
    billed_cost: float
    drawn_kwh: float
    energy_cost: float
    overload_s: float
    profiles_per_day: float
    kept_ready: float | None  # None if no driver stated the truth
    kept_cost: float | None  # None if there are no prices either
    register_kwh: float  # by the chargers' own meters
    misbilled_kwh: float
    billed_peak_kw: float  # the highest of any site and month
    peak_kw: float


def delivered_kwh(visits: Sequence[Visit]) -> Delivered:
    delivered: Delivered = defaultdict(float)
    for visit in visits:
        for slot, kwh in visit.drawn.slots_kwh.items():
            delivered[visit.request.site, slot] += kwh
    return delivered


def misbilled_kwh(visits: Sequence[Visit], billed: Sequence[Finished]) -> float:
    """By how much the energy billed to each card at each charger differs from what its cars drew there."""
    excess_wh, records = defaultdict[tuple[str, str], float](float), Counter((row.device, row.tag) for row in billed)
    for row in billed:
        excess_wh[row.device, row.tag] += row.delivered_wh
    for visit in visits:
        excess_wh[visit.charger, visit.request.tag] -= 1000 * visit.drawn.kwh
    return round(sum(abs(wh) for key, wh in excess_wh.items() if abs(wh) > ROUNDING_WH * (records[key] or 1)) / 1000, 3)


def peak_kw(scenario: Scenario, site: Site, delivered: Delivered) -> float:
    """The highest true import in a slot."""
    slots_kw = (site.other_at(n) + delivered.get((site.id, n), 0) / scenario.slot_hours for n in range(scenario.slots))
    return max(0, *slots_kw)


def schedule_of(scenario: Scenario, visits: Sequence[Visit]) -> list[Row]:
    """Each car's mean draw in each slot."""
    return [
        Row(slot, visit.request.id, visit.request.site, round(kwh / scenario.slot_hours, 4))
        for visit in visits
        for slot, kwh in visit.drawn.slots_kwh.items()
    ]


def outcome_of(scenario: Scenario, visit: Visit, slot_ms: Callable[[int], int]) -> Outcome:
    """`slot_ms` gives the time of a boundary."""
    request, drawn, finished = visit.request, visit.drawn, None
    if drawn.finished_ms is not None:
        finished = math.ceil((drawn.finished_ms - slot_ms(0)) / (slot_ms(1) - slot_ms(0)))

    def remaining_kwh(boundary: int) -> float:
        if finished is not None and boundary >= finished:
            return 0
        return max(0, request.need_kwh - sum(kwh for slot, kwh in drawn.slots_kwh.items() if slot < boundary))

    deadline, end = request.deadline, scenario.scored_until(request)
    steady_from = max(deadline, 1 + max(drawn.slots_kwh, default=0))  # from here on nothing more is drawn
    loss = sum(
        remaining_kwh(boundary) * lateness_weights(request.criticality, boundary - deadline, boundary - deadline)
        for boundary in range(deadline, min(steady_from, end + 1))
    )
    if missing_kwh := remaining_kwh(scenario.slots):
        loss += missing_kwh * lateness_weights(request.criticality, steady_from - deadline, end - deadline)
    late_kwh = remaining_kwh(deadline) if deadline <= scenario.slots else 0
    return Outcome(request.id, loss, late_kwh, finished, 0, drawn.switches, drawn.pauses, missing_kwh)


def count_empty(visits: Sequence[Visit]) -> int:
    """A car draws for some seconds before its driver has stated anything. That is no charge."""
    return sum(
        visit.drawn.kwh < min(visit.request.need_kwh / 2, visit.request.modes_kw[-1] * EMPTY_MINUTES / 60)
        for visit in visits
    )


def promises_kept(scenario: Scenario, visits: Sequence[Visit], delivered: Delivered) -> tuple[float | None, ...]:
    """Of the drivers who stated the truth, the shares for whom the first ready-by time, and the first cost, held.

    A time that was shown for after the car's departure cannot be checked, and is left out.
    """
    sites = {site.id: site for site in scenario.sites}
    truthful = [visit for visit in visits if _stated_the_truth(scenario, visit)]
    ready = [
        v.shown_ready_ms is not None and (v.drawn.finished_ms or math.inf) <= v.shown_ready_ms + READY_GRACE_MS
        for v in truthful
        if v.drawn.finished_ms is not None or (v.shown_ready_ms or 0) <= v.left_ms
    ]
    costs = []
    for visit in (visit for visit in truthful if sites[visit.request.site].price_per_kwh):
        site, cost = sites[visit.request.site], 0.0
        for slot, kwh in visit.drawn.slots_kwh.items():  # cars that draw together share the surplus
            total_kwh = delivered[site.id, slot]
            cost += energy_cost(site, slot, total_kwh, scenario.slot_hours) * kwh / total_kwh
        shown = visit.shown_cost
        costs.append(shown is not None and abs(cost - shown) <= COST_TOLERANCE * abs(shown) + HALF_A_CENT)
    return tuple(round(sum(kept) / len(kept), 4) if kept else None for kept in (ready, costs))


def _stated_the_truth(scenario: Scenario, visit: Visit) -> bool:
    request = visit.request
    stays = request.deadline <= scenario.leaves_at(request)
    return not request.silent and stays and request.need_kwh == request.energy_kwh
