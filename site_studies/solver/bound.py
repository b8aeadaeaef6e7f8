"""The least late energy, and the least net cost, that any schedule can have.

Each is a linear program that knows the future, treats power as continuous, and lets a mobile request draw at every site
that it could have reached, at no cost.
"""

import math
from collections.abc import Iterator
from functools import cache

import highspy

from aggregator_service.errors import RunError
from sim_devices.scenarios.scenario import Request, Scenario, Site
from site_studies.solver.limits import per_kw
from site_studies.solver.program import Program
from site_studies.solver.reach import slots_away


def least_late_kwh(scenario: Scenario) -> float:
    program = Program()
    ends = {r: min(r.deadline, scenario.leaves_at(r)) for r in scenario.requests if r.deadline <= scenario.slots}
    for _, _, top_kwh, entries in _draws(program, scenario, ends):
        program.column(-1, top_kwh, entries)
    return max(0.0, round(sum(request.need_kwh for request in ends) + _least(program), 3))


def least_net_cost(scenario: Scenario) -> float:
    program, worth, hours = Program(), scenario.scored_worth_per_kwh, scenario.slot_hours
    ends = {request: scenario.leaves_at(request) for request in scenario.requests}
    used: dict[str, set[int]] = {site.id: set() for site in scenario.sites}
    for site, slot, top_kwh, entries in _draws(program, scenario, ends):
        used[site.id].add(slot)
        program.column(-worth, top_kwh, entries | {program.row(("bought", site.id, slot), 0, 0): 1})
    for site in scenario.sites:
        own_peak_kw, peak_rows = site.own_peak_kw, {}
        for slot in sorted(used[site.id]):
            other_kw, bought = site.other_at(slot), program.row(("bought", site.id, slot))
            peak = program.row(("peak", site.id, slot), upper=(own_peak_kw - max(0.0, other_kw)) * hours)
            peak_rows[peak] = -hours
            program.column(site.price_at(slot), math.inf, {bought: -1, peak: 1})
            if other_kw < 0:
                program.column(site.export_at(slot), -other_kw * hours, {bought: -1})
        program.column(site.demand_charge_per_kw, math.inf, peak_rows)
    return round(worth * sum(request.need_kwh for request in ends) + _least(program), 3)


def _draws(
    program: Program, scenario: Scenario, ends: dict[Request, int]
) -> Iterator[tuple[Site, int, float, dict[int, float]]]:
    """Yield each site and slot in which a request could draw before its end, with the most kWh and the row entries."""
    hours, routes, sites = scenario.slot_hours, scenario.routes_from(), {site.id: site for site in scenario.sites}
    reach = cache(lambda origin: slots_away(origin, routes))
    for request, end in ends.items():
        energy_row = program.row(request.id, upper=request.need_kwh)
        away = reach(request.site) if request.mobile else {request.site: 0}
        top_kwh = request.modes_kw[-1] * hours
        for slot in range(request.arrival, end):
            places = [sites[site] for site, slots in away.items() if request.arrival + slots <= slot]
            shared = {program.row((slot, request.id), upper=top_kwh): 1.0} if len(places) > 1 else {}
            for site in places:
                # Once the request could be back from another site, it could also be on its own site's main fuse.
                has_moved = site.id != request.site or (len(away) > 1 and slot >= request.arrival + 2)
                limits = per_kw(program, site, request.wiring_at(site, has_moved=has_moved), slot, hours)
                yield site, slot, top_kwh, {energy_row: 1, **limits, **shared}


def _least(program: Program) -> float:
    if not any(program.costs):
        return 0.0
    highs = program.solver()
    highs.setOptionValue("solver", "ipm")  # several times faster than simplex on these flow problems
    highs.setOptionValue("run_crossover", "off")
    highs.run()
    if highs.getModelStatus() != highspy.HighsModelStatus.kOptimal:
        raise RunError(f"the solver found no bound: {highs.modelStatusToString(highs.getModelStatus())}")
    return float(highs.getInfo().objective_function_value)
