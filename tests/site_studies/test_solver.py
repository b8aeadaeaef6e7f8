import csv
import itertools
import math
import random
from functools import cache

import pytest
from hypothesis import given, settings
from msgspec.structs import replace

import gridhop
from aggregator_service.circuits.tree import Circuit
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
        site, ready, left, aboard, circuit = state
        yield None, 0, 0, state
        if left > 1e-9 and ready <= slot < (r.departure or case.slots):
            for kw in r.modes_kw:
                got = min(left, kw * case.slot_minutes / 60)
                yield site, kw, 0, (site, 0, round(left - got, 9), round(aboard + got, 9), circuit)
            for route in case.routes:
                if r.mobile and route.origin == site and aboard >= route.kwh - 1e-9:
                    yield (
                        None,
                        0,
                        2 * route.kwh,
                        (route.to, slot + route.slots, left + route.kwh, aboard - route.kwh, None),
                    )

    def weight(r, boundary):
        counts = r.deadline <= boundary <= max(r.deadline, r.departure or case.slots)
        return math.exp(min(300, r.criticality * (boundary - r.deadline + 1))) if counts else 0

    def is_behind(site, own, circuit):
        parents = {each.id: each.parent for each in site.circuits}
        return circuit in (site.circuits[0].id, own) or (own is not None and is_behind(site, parents[own], circuit))

    def fits(site, slot, acts):
        here = [(r, kw, after[4]) for r, (at, kw, _, after) in zip(case.requests, acts, strict=True) if at == site.id]
        other_kw = max(0, site.other_at(slot))
        return sum(kw for _, kw, _ in here) <= max(0, site.cap_at(slot) - other_kw) + 1e-9 and all(
            sum(
                kw * (r.amps_per_kw or 1 / 0.23 / len(r.phases))
                for r, kw, own in here
                if phase in r.phases and is_behind(site, own, circuit.id)
            )
            <= max(0, circuit.max_a - other_kw / 0.69 * (circuit is site.circuits[0])) + 1e-9
            for circuit in site.circuits
            for phase in (1, 2, 3)
        )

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
            if all(fits(site, slot, acts) for site in case.sites)
        )

    return best(0, tuple((r.site, r.arrival, r.energy_kwh, r.initial_kwh, r.circuit) for r in case.requests))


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


@pytest.mark.parametrize("seed", range(12))
def test_with_circuits_the_solver_agrees_with_brute_force(seed):
    rng, case = random.Random(seed), contested(seed)
    circuits = (Circuit("main", 22), Circuit("shed", rng.choice([4, 9, 14])))
    wired = (
        replace(r, circuit=rng.choice(["shed", None]), phases=rng.choice([(1,), (1, 2, 3)])) for r in case.requests
    )
    case = replace(case, sites=tuple(replace(site, circuits=circuits) for site in case.sites), requests=tuple(wired))
    solution = solve(case, 60)
    assert solution.score.loss == pytest.approx(brute_force(case), rel=2e-4)
    assert least_late_kwh(case) <= solution.score.late_kwh + 1e-3


def test_a_round_trip_leads_from_a_dead_branch_to_the_main_fuse():
    circuits = [{"id": "main", "max_a": 25}, {"id": "shed", "max_a": 0}]
    sites = [{"id": "x", "cap_kw": 10, "circuits": circuits}, {"id": "y", "cap_kw": 0}]
    routes = [{"from": a, "to": b, "slots": 1, "kwh": 0} for a, b in ("xy", "yx")]
    case = scenario(request(circuit="shed", mobile=True, deadline=3), sites=sites, routes=routes)
    assert (solve(case, 60).score.late_kwh, least_late_kwh(case)) == (0, 0)
