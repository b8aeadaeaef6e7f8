"""The least late energy that any schedule can have.

A linear program that knows the future, treats power as continuous, and lets a mobile request draw at every site
that it could have reached, at no cost.
"""

from functools import cache

import highspy

from aggregator_service.errors import RunError
from sim_devices.scenarios.scenario import Scenario
from site_studies.solver.limits import per_kw
from site_studies.solver.program import Program
from site_studies.solver.reach import slots_away


def least_late_kwh(scenario: Scenario) -> float:
    program, hours, routes = Program(), scenario.slot_hours, scenario.routes_from()
    sites = {site.id: site for site in scenario.sites}
    reach = cache(lambda origin: slots_away(origin, routes))
    requests = [request for request in scenario.requests if request.deadline <= scenario.slots]
    for request in requests:
        energy_row = program.row(request.id, upper=request.energy_kwh)
        away = reach(request.site) if request.mobile else {request.site: 0}
        top_kwh = request.modes_kw[-1] * hours
        for slot in range(request.arrival, min(request.deadline, scenario.leaves_at(request))):
            places = [site for site, slots in away.items() if request.arrival + slots <= slot]
            shared = {program.row((slot, request.id), upper=top_kwh): 1.0} if len(places) > 1 else {}
            for site in places:
                # By the time that it could be back from elsewhere, it could also be on its own site's main fuse.
                has_moved = site != request.site or (len(away) > 1 and slot >= request.arrival + 2)
                limits = per_kw(program, sites[site], request.wiring_at(sites[site], has_moved=has_moved), slot, hours)
                program.column(-1, top_kwh, {energy_row: 1, **limits, **shared})
    asked_kwh = sum(request.energy_kwh for request in requests)
    if not program.costs:
        return asked_kwh
    highs = program.solver()
    highs.setOptionValue("solver", "ipm")  # several times faster than simplex on these flow problems
    highs.setOptionValue("run_crossover", "off")
    highs.run()
    if highs.getModelStatus() != highspy.HighsModelStatus.kOptimal:
        raise RunError(f"the solver found no bound: {highs.modelStatusToString(highs.getModelStatus())}")
    return max(0.0, round(asked_kwh + highs.getInfo().objective_function_value, 3))
