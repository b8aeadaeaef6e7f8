import re

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import gridhop
from aggregator_service.scheduling.curves import ramps
from aggregator_service.scheduling.finish_times import estimate_finishes
from aggregator_service.scheduling.lookahead import advice, room
from aggregator_service.scheduling.lookahead.arrival_forecast import forecast_arrivals
from aggregator_service.scheduling.lookahead.policy import plan
from aggregator_service.scheduling.model import Arrival, Snapshot, Waiting
from aggregator_service.scheduling.policies import POLICIES
from device_firmware import move_rules
from sim_devices.scenarios.generate import paper_grid
from tests.support.builders import request, scenario
from tests.support.tools import REPOSITORY, reference


def test_the_van_of_the_worked_example_leaves_at_once():
    assert gridhop.simulate(reference("scenarios/tiny.json")).loss == pytest.approx(0.3)


@pytest.mark.parametrize("case", [(20, "LLMMH", 0.5), (40, "LLMHH", 0.25), (20, "LMMMH", 1)])
def test_it_has_less_loss_and_less_late_energy_than_every_other_policy(case):
    sample = paper_grid(*case, seed=11)
    ours, *others = (gridhop.simulate(sample, policy) for policy in POLICIES)
    assert ours.loss < min(other.loss for other in others)
    assert ours.late_kwh < min(other.late_kwh for other in others)


def test_a_crowd_does_not_chase_the_same_room():
    sites = [{"id": id, "cap_kw": 0} for id in "abc"] + [{"id": "free", "cap_kw": 10}]
    routes = [{"from": id, "to": "free", "slots": 1, "kwh": 0} for id in "abc"]
    cars = [request(id, site=id, deadline=1, energy_kwh=10, modes_kw=[10], mobile=True) for id in "abc"]
    schedule = gridhop.simulate(scenario(*cars, sites=sites, routes=routes)).schedule
    assert sum(row.slot == 0 for row in schedule if row.move_to) == 1


def test_a_trip_that_would_miss_the_deadline_waits_until_the_deadline_has_passed():
    cars = [request(id, deadline=1, energy_kwh=10, modes_kw=[10], mobile=True, initial_kwh=5) for id in "abcd"]
    assert min(row.slot for row in gridhop.simulate(scenario(*cars)).schedule if row.move_to) == 1


def test_nobody_moves_while_there_is_room():
    cars = [request(id, deadline=4, energy_kwh=10, modes_kw=[5, 10], mobile=True, initial_kwh=5) for id in "ab"]
    assert gridhop.simulate(scenario(*cars)).loss == 0


def test_it_leaves_before_a_cap_that_it_knows_will_fall():
    sites = [{"id": "x", "cap_kw": [10, 0, 0, 0]}, {"id": "y", "cap_kw": 10}]
    car = request(deadline=4, energy_kwh=25, modes_kw=[10], mobile=True, initial_kwh=5)
    assert gridhop.simulate(scenario(car, sites=sites)).late_kwh == 0


def test_it_makes_change_instead_of_wasting_a_large_mode():
    requests = [Waiting("odd", 8, 8, 3, (3, 5, 10)), Waiting("filler", 90, 90, 40, (5,))]
    assert plan(Snapshot(10, 1, requests)) == {"odd": 5, "filler": 5}


def test_a_late_request_does_not_hold_a_large_mode_for_a_small_rest():
    requests = [Waiting("rest", 11, 11, -1, (10, 20)), Waiting("other", 10, 10, 0, (10, 20))]
    assert plan(Snapshot(20, 1, requests)) == {"rest": 10, "other": 10}


@pytest.mark.parametrize(("trip_kwh", "advised"), [(0, True), (0.4, False)])
def test_between_two_overloaded_sites_a_small_gain_is_worth_only_a_free_trip(trip_kwh, advised):
    def site(count):
        return Snapshot(100, 1, [Waiting(f"r{n}", 10, 10, 4, (1, 10), 1.8, True, 5) for n in range(count)])

    way = advice.Way(1, trip_kwh, room.load_ahead(site(48), []))
    assert bool(advice.advise(site(56), room.load_ahead(site(56), []), [way])) == advised


def test_it_does_not_work_ahead_for_requests_that_have_all_the_time_they_need():
    requests = [Waiting("a", 20, 20, 80, (10,)), Waiting("b", 20, 20, 80, (10,)), Waiting("soon", 20, 20, 12, (10,))]
    assert plan(Snapshot(10, 0.25, requests)) == {"soon": 10}


def test_the_forecast_renews_periodic_demand_and_is_not_fooled_by_one_batch():
    batch = Snapshot(10, 1, [], 0, [Arrival(0, 4, 20)])
    assert forecast_arrivals(batch, 8)[0].tolist() == [0, 0, 0, 0, 0, 5, 10, 15, 20]
    stream = Snapshot(10, 1, [], 2, [Arrival(slot, 8, 20) for slot in range(3)])
    assert forecast_arrivals(stream, 8)[0][4] > 0


@given(st.lists(st.tuples(st.floats(-3, 12), st.floats(0.1, 9), st.floats(0, 40)), max_size=6))
def test_summed_ramps_equal_their_definition(lines):
    start, rate, amount = np.array(lines).reshape(-1, 3).T
    expected = [np.clip(rate * (k - start), 0, amount).sum() for k in range(11)]
    assert ramps(start, rate, amount, 10) == pytest.approx(expected, abs=1e-6)


def test_the_load_ahead_is_heavy_until_a_tight_deadline_and_light_after():
    load = room.load_ahead(
        Snapshot(10, 1, [Waiting("a", 30, 30, 2, (5, 10, 20)), Waiting("b", 20, 20, 12, (0.1, 10))]), []
    )
    assert (load.share(0, 3, 0), load.share(3, 12, 0)) == pytest.approx((1, 20 / 90), abs=1e-3)


def test_site_and_device_agree_on_their_shared_constants():
    assert (room.ROOM_SLOTS[1:], advice.TRAVEL_PENALTY) == (move_rules.ROOM_SLOTS, move_rules.TRAVEL_PENALTY)


def test_the_outlook_follows_the_queue():
    site = Snapshot(
        10, 1, [Waiting("a", 15, 15, 2, (10,)), Waiting("b", 20, 20, 3, (10,)), Waiting("c", 5, 5, 3, (11,))]
    )
    finish, shortfall = estimate_finishes(site, {"a": 10}, "deadline")
    assert (finish.tolist(), shortfall.tolist()) == ([1.5, 3.5, np.inf], [0, 5, 5])


def test_the_example_of_a_users_own_policy(monkeypatch, capsys):
    monkeypatch.chdir(REPOSITORY)
    exec(re.search(r"```python\n(.*?)```", (REPOSITORY / "docs/model.md").read_text(), re.DOTALL)[1], {})
    lines = capsys.readouterr().out.splitlines()
    assert [line.split()[0] for line in lines] == ["smallest_first", "paper", "lookahead"]
    assert lines[2] == "lookahead 1.0 0.0"


@pytest.mark.parametrize(("plan", "complaint"), [({"a": 5, "b": 6}, "not there"), ({"a": 4}, "no mode of 4")])
def test_a_users_policy_cannot_cheat(plan, complaint):
    with pytest.raises(gridhop.InputError, match=complaint):
        gridhop.simulate(scenario(request()), lambda _site: plan)
