"""The exact optimum, or the best schedule within a time limit, with a proven lower bound on the loss.

The loss's weights span up to 130 orders of magnitude; a solver copes with about nine. So each round caps the weights
at a multiple of the best loss known, and scales them to it. Lowering weights only lowers the optimum, so the solver's
bound stays a true bound, while every schedule that it finds is scored afresh with the real loss. When a round finds
a much better schedule, or one whose loss the capped weights hid, the next round moves the range.
"""

import math
import time
from collections.abc import Callable, Sequence

import highspy
import numpy as np
from msgspec import Struct

from sim_devices.scenarios.progress import Progress
from sim_devices.scenarios.scenario import Scenario
from sim_devices.scenarios.schedule import Row
from sim_devices.scenarios.score import BrokenRuleError, Score, score
from site_studies.solver.formulation import Formulation

OPTIMAL_GAP = 1e-4
FIRST_CEILING = 1e4  # the highest weight, when no schedule is known
CEILING_OVER_LOSS = 1e4  # so that a tenth of a watt-hour at a capped weight costs as much as the best schedule
SCALED_LOSS = 1e3
NEGLIGIBLE_COST = 1e-7


class Solution(Struct, frozen=True):
    schedule: list[Row]
    score: Score
    lower_bound: float
    found: bool  # whether there is a schedule other than doing nothing: the seed's, or the solver's
    seconds: float

    @property
    def gap(self) -> float:
        return max(0.0, 1 - self.lower_bound / self.score.loss) if self.score.loss else 0.0

    @property
    def status(self) -> str:
        return "optimal" if self.gap <= OPTIMAL_GAP else "feasible" if self.found else "no schedule found"


def solve(
    scenario: Scenario,
    seconds: float,
    seed: Sequence[Row] | None = None,
    on_round: Callable[[Solution], None] = lambda _solution: None,
) -> Solution:
    """Return the best schedule found within `seconds`, counted from when the program has been built."""
    formulation, schedule = Formulation(scenario), list(seed or ())
    best = Solution(schedule, score(scenario, schedule), 0.0, seed is not None, 0.0)
    if not best.score.loss:
        return best
    highs, weights = formulation.program.solver(), np.array(formulation.program.costs)
    highs.setOptionValue("mip_rel_gap", OPTIMAL_GAP / 4)
    highs.setOptionValue("mip_feasibility_tolerance", 1e-7)
    began = time.monotonic()
    level = best.score.loss if seed is not None else min(best.score.loss, FIRST_CEILING)
    tried: list[float] = []
    while best.gap > OPTIMAL_GAP and (left := seconds - (time.monotonic() - began)) > 0:
        tried.append(level)
        costs = np.minimum(weights, level * CEILING_OVER_LOSS) * (SCALED_LOSS / level)
        costs[costs < NEGLIGIBLE_COST] = 0
        highs.clearSolver()
        highs.changeColsCost(len(costs), np.arange(len(costs), dtype=np.int32), costs)
        highs.setOptionValue("time_limit", left)
        if best.found:
            highs.setSolution(_as_solution(formulation, scenario, best.schedule))
        highs.run()
        best = _improved(best, formulation, scenario, highs, level / SCALED_LOSS, time.monotonic() - began)
        on_round(best)
        level = best.score.loss
        if any(earlier / 2 <= level <= earlier * 2 for earlier in tried):
            break
    return best


def _improved(
    best: Solution, formulation: Formulation, scenario: Scenario, highs: highspy.Highs, unit: float, seconds: float
) -> Solution:
    schedule, result, found = best.schedule, best.score, best.found
    info = highs.getInfo()
    if info.primal_solution_status == highspy.SolutionStatus.kSolutionStatusFeasible:
        candidate = formulation.schedule(highs.getSolution().col_value)
        try:
            if (scored := score(scenario, candidate)).loss < result.loss:
                schedule, result, found = candidate, scored, True
        except BrokenRuleError:  # within the solver's tolerances, but not within the model's
            pass
    solved = highs.getModelStatus() == highspy.HighsModelStatus.kOptimal
    bound = info.mip_dual_bound if formulation.choices else info.objective_function_value * solved
    # Subtract the solver's own resolution, below which its bound means nothing.
    proven = (bound - 1e-5) * unit if math.isfinite(bound) else 0.0
    return Solution(schedule, result, min(result.loss, max(best.lower_bound, proven)), found, seconds)


def _as_solution(formulation: Formulation, scenario: Scenario, schedule: list[Row]) -> highspy.HighsSolution:
    values = [0.0] * len(formulation.program.costs)
    rows = {(row.request, row.slot): row for row in schedule}
    routes = {(route.origin, route.to): route for route in scenario.routes}
    for request in (request for request in scenario.requests if request.deadline <= scenario.slots):
        state = Progress(request)
        for slot in range(request.arrival, scenario.leaves_at(request)):
            on_branch = request.circuit is not None and not state.has_moved
            idle = formulation.idles.get((request.id, (state.site, on_branch), slot))
            if (row := rows.get((request.id, slot))) and (row, on_branch) in formulation.choices:
                values[formulation.choices[row, on_branch]] = 1
                if row.move_to:
                    state.move(routes[row.site, row.move_to], slot)
                else:
                    state.draw(row.kw, scenario.slot_hours)
            elif slot >= state.ready and idle is not None:
                values[idle] = 1
            values[formulation.remainders[request.id, slot + 1]] = state.remaining_kwh
    solution = highspy.HighsSolution()
    solution.col_value, solution.value_valid = values, True
    return solution
