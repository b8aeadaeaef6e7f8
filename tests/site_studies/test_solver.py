import csv
import itertools
import math
import random
from functools import cache

import pytest
from hypothesis import given, settings

import gridhop
from aggregator_service.scheduling.policies import POLICIES
from sim_devices.scenarios.generate import paper_grid
from sim_devices.scenarios.scenario import load_scenario
from site_studies.solver.bound import least_late_kwh
from site_studies.solver.solve import solve
from tests.support.builders import request, scenario, scenarios
from tests.support.tools import EXAMPLE, reference


def brute_force(case):
    """The least loss, by trying every action of every request in every slot. Shares no code with the solver."""

    def actions(r, state, slot):
        site, ready, left, aboard = state
        yield None, 0, 0, state
        if left > 1e-9 and ready <= slot < (r.departure or case.slots):
            for kw in r.modes_kw:
                got = min(left, kw * case.slot_minutes / 60)
                yield site, kw, 0, (site, 0, round(left - got, 9), round(aboard + got, 9))
            for route in case.routes:
                if r.mobile and route.origin == site and aboard >= route.kwh - 1e-9:
                    yield None, 0, 2 * route.kwh, (route.to, slot + route.slots, left + route.kwh, aboard - route.kwh)

    def weight(r, boundary):
        counts = r.deadline <= boundary <= max(r.deadline, r.departure or case.slots)
        return math.exp(min(300, r.criticality * (boundary - r.deadline + 1))) if counts else 0

    @cache
    def best(slot, states):
        if slot == case.slots:
            return 0
        return min(
            sum(
                cost + after[2] * weight(r, slot + 1)
                for r, (_, _, cost, after) in zip(case.requests, acts, strict=True)
            )
            + best(slot + 1, tuple(act[3] for act in acts))
            for acts in itertools.product(
                *(list(actions(r, s, slot)) for r, s in zip(case.requests, states, strict=True))
            )
            if all(sum(kw for at, kw, *_ in acts if at == site.id) <= site.cap_at(slot) + 1e-9 for site in case.sites)
        )

    return best(0, tuple((r.site, r.arrival, r.energy_kwh, r.initial_kwh) for r in case.requests))


def contested(seed):
    rng = random.Random(seed)
    requests = [
        request(
            f"r{index}",
            arrival=(arrival := rng.randint(0, 1)),
            deadline=arrival + rng.randint(1, 3),
            energy_kwh=rng.randint(20, 150) / 10,
            modes_kw=rng.sample([2, 3, 5], rng.randint(1, 2)),
            criticality=rng.choice([0.5, 1.8, 12, 90]),
            mobile=rng.random() < 0.7,
            initial_kwh=rng.choice([0, 0.5, 5]),
            departure=rng.choice([None, None, arrival + 2]),
        )
        for index in range(rng.randint(2, 3))
    ]
    routes = [{"from": a, "to": b, "slots": 1, "kwh": rng.choice([0.15, 2])} for a, b in ("xy", "yx")]
    return scenario(*requests, sites=[{"id": id, "cap_kw": rng.choice([5, 7])} for id in "xy"], routes=routes)


@pytest.mark.parametrize("seed", range(40))
def test_the_solver_agrees_with_brute_force_at_any_magnitude(seed):
    case = contested(seed)
    solution = solve(case, 60, gridhop.simulate(case, "paper").schedule if seed % 2 else None)
    least = brute_force(case)
    assert solution.status == "optimal"
    assert solution.score.loss == pytest.approx(least, rel=1e-4)
    assert solution.lower_bound <= least * (1 + 1e-9)


@settings(max_examples=30)
@given(scenarios(max_requests=2, max_slots=4))
def test_the_solver_agrees_with_brute_force_on_odd_scenarios(case):
    assert solve(case, 60).score.loss == pytest.approx(brute_force(case), rel=1e-4)


@settings(max_examples=30)
@given(scenarios())
def test_no_policy_beats_the_bound(case):
    assert least_late_kwh(case) <= min(gridhop.simulate(case, policy).late_kwh for policy in POLICIES) + 1e-3


def test_the_bound_agrees_with_an_independent_implementation():
    with reference("scenarios/reference.csv").open() as file:
        rows = [row for row in csv.DictReader(file) if row["policy"] == "bound" and "-40-" in row["scenario"]]
    assert [
        least_late_kwh(load_scenario(reference(f"scenarios/{row['scenario']}.json"))) for row in rows
    ] == pytest.approx([float(rows[0]["late_kwh"])], abs=0.1)


def test_out_of_time_it_keeps_the_seed_and_claims_no_optimum():
    case = paper_grid(6, "HH", cap_kw=100, slots=14)
    seed = gridhop.simulate(case, "paper")
    solution = solve(case, 0.01, seed.schedule)
    assert solution.lower_bound <= solution.score.loss <= seed.loss
    assert solution.status == "feasible"


def test_the_command(cli, tmp_path):
    result = cli("solve", EXAMPLE, "--seed-policy", "paper", "--schedule", "best.csv", "--json")
    assert (result["status"], result["loss"], result["moves"]) == ("optimal", 1, 1)
    assert "0,taxi,yard,0,garage" in (tmp_path / "best.csv").read_text()
