"""Scenarios with circuits and phases: their validation, their scoring, and replays within the fuses."""

import json

import pytest

import gridhop
from aggregator_service.scheduling.policies import POLICIES
from sim_devices.scenarios.scenario import load_scenario, save_scenario
from sim_devices.scenarios.schedule import Row
from sim_devices.scenarios.score import BrokenRuleError, score
from tests.support.builders import request, scenario, scenario_data
from tests.support.tools import reference

CIRCUITS = [{"id": "main", "max_a": 20}, {"id": "shed", "max_a": 10}]
SITES = [{"id": "x", "cap_kw": 30, "circuits": CIRCUITS, "other_kw": [0, 6.9, -9, 0]}, {"id": "y", "cap_kw": 10}]
STEPS_KW = [round(0.23 * amperes, 2) for amperes in range(6, 17)]


def car(id, phase, **changes):
    return request(id, **{"phases": [phase], "modes_kw": STEPS_KW, "energy_kwh": 50} | changes)


def test_a_policy_of_ones_own_keeps_to_the_fuses_through_fill():
    case = scenario(car("a", 1), car("b", 2, circuit="shed"), car("c", 2), sites=SITES)
    rows = gridhop.simulate(case, lambda site: gridhop.fill(site, lambda waiting: waiting.id)).schedule
    amperes = [[round(row.kw / 0.23) for row in sorted(rows) if row.slot == slot] for slot in range(3)]
    assert amperes == [[16, 10, 10], [10, 10], [16, 10, 10]]


@pytest.mark.parametrize(
    ("rows", "complaint"),
    [
        ([Row(0, "b", "x", 2.53)], "11 A on phase 2 of 'shed', over its 10 A"),
        ([Row(0, "b", "x", 2.3), Row(0, "c", "x", 2.53)], "21 A on phase 2 of 'main', over its 20 A"),
        ([Row(1, "c", "x", 2.53)], "11 A on phase 2 of 'main', over its 10 A"),
        ([Row(2, "b", "x", 2.3), Row(2, "c", "x", 2.53)], "over its 20 A"),
    ],
)
def test_a_schedule_that_overloads_a_fuse_is_refused(rows, complaint):
    with pytest.raises(BrokenRuleError, match=complaint):
        score(scenario(car("b", 2, circuit="shed"), car("c", 2), sites=SITES), rows)


@pytest.mark.parametrize(
    ("site", "changes", "complaint"),
    [
        ({}, {"circuit": "shet"}, "requests[0].circuit: unknown circuit 'shet'; did you mean 'shed'?"),
        ({}, {"phases": [0]}, "requests[0].phases: unknown phase 0"),
        ({}, {"phases": [1, 1]}, "phase 1 appears twice"),
        ({"other_kw": [1]}, {}, "sites[0].other_kw: 1 values for 4 slots"),
        (
            {"circuits": [CIRCUITS[0], {"id": "a", "max_a": 1, "parent": "a"}]},
            {},
            "sites[0].circuits[1].parent: 'a' is its own",
        ),
    ],
)
def test_a_fault_in_a_scenarios_wiring_is_named(site, changes, complaint):
    with pytest.raises(gridhop.InputError) as error:
        scenario(request(**changes), sites=[SITES[0] | site, SITES[1]])
    assert complaint in str(error.value)


def test_circuits_survive_saving(tmp_path):
    case = scenario(car("a", 1, circuit="shed", amps_per_kw=4.8), sites=SITES)
    save_scenario(case, tmp_path / "s.json")
    assert load_scenario(tmp_path / "s.json") == case


@pytest.mark.parametrize("policy", POLICIES)
def test_live_devices_keep_to_the_fuses_and_a_guest_is_on_the_main_one(cli, tmp_path, policy):
    guest = car("guest", 2, site="y", mobile=True, initial_kwh=5, energy_kwh=3, deadline=1)
    sites = [SITES[0], {"id": "y", "cap_kw": 0, "circuits": CIRCUITS}]
    routes = [{"from": "y", "to": "x", "slots": 1, "kwh": 0.1}]
    cars = (car("a", 1, energy_kwh=9), car("b", 2, circuit="shed", energy_kwh=4), guest | {"circuit": "shed"})
    (tmp_path / "s.json").write_text(json.dumps(scenario_data(*cars, sites=sites, routes=routes)))
    offline = cli("simulate", "s.json", "--json", "--policy", policy, "--schedule", "offline.csv")
    cli("simulate", "s.json", "--json", "--policy", policy, "--schedule", "live.csv", "--live")
    assert offline["moves"] == (1 if policy in ("paper", "paper-paced", "lookahead") else 0)
    assert (tmp_path / "live.csv").read_text() == (tmp_path / "offline.csv").read_text()


@pytest.mark.parametrize("policy", POLICIES)
def test_a_real_garage_replays_within_its_fuses(policy):
    case = load_scenario(reference("sites/phases.json"))
    result = gridhop.simulate(case, policy)  # raises on any broken rule
    assert 0 < result.late_kwh < result.energy_kwh / 4
