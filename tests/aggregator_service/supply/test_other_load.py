"""A meter that includes the devices, in a closed loop. The numbered cases are from the field."""

import random

import pytest

from aggregator_service.scheduling.policies import POLICIES
from aggregator_service.settings.meters import MeterSettings
from tests.support.yard import House, Yard, runs

every_policy = pytest.mark.parametrize("policy", POLICIES)
with_and_without_sensor = pytest.mark.parametrize("sensor", [True, False])
STEPS_W = [230 * amperes for amperes in range(6, 33)]


def house(cap_w, other_w, policy="lookahead", meter=(), **physics):
    settings = MeterSettings("house/power", 20, includes_devices=True, **dict(meter))
    return House(Yard(policy=policy, cap_w=cap_w, meters=(settings,)), other_w, **physics)


def car(home, name="car", modes_w=STEPS_W, **traits):
    return home.yard.add(name, **{"takes": lambda w: w} | traits).ask(40, 30, modes_w)


def modes(load, since_s=0):
    return [mode_w for mode_w, _ in runs(load.modes[since_s:])]


@every_policy
@with_and_without_sensor
def test_case_11_a_site_does_not_take_its_own_raise_for_other_load(policy, sensor):
    home = house(5750, 1100, policy)
    only = car(home, sensor=sensor)
    home.run(600)
    assert modes(only) == [4600]


@with_and_without_sensor
@pytest.mark.parametrize(("period_s", "changes_only"), [(1, False), (15, False), (1, True)])
def test_case_12_three_slow_cars_and_a_late_meter(sensor, period_s, changes_only):
    home = house(
        9200, 1100, "paper", {"changes_only": changes_only}, age_s=4, period_s=period_s, changes_only=changes_only
    )
    cars = [
        car(home, name, sensor=sensor, up_s=up_s, down_s=3, settle_ms=3000)
        for name, up_s in zip("abc", (2, 9, 25), strict=True)
    ]
    home.run(300)
    assert all(len(modes(each)) == 1 for each in cars)
    assert 9200 - 230 < max(home.totals_w) == home.totals_w[-1] <= 9200
    home.other_w += 2000
    home.run(300)
    assert [len(modes(each)) for each in cars].count(2) >= 1 and all(len(modes(each)) <= 2 for each in cars)
    assert sum(total_w > 9200 for total_w in home.totals_w) <= 4 + period_s + 3 + 1
    assert home.totals_w[-1] > 9200 - 230
    home.other_w -= 2000
    home.run(120)
    assert 9200 - 230 < max(home.totals_w[-120:]) <= 9200


@with_and_without_sensor
@pytest.mark.parametrize("off_s", [1, 8, 20, 40])
def test_case_13_a_car_that_restarts_gets_a_grant_that_fits(sensor, off_s):
    home = house(2300, 740)
    car(home, sensor=sensor)
    home.run(65)
    del home.yard.loads["car"]
    home.run(off_s)
    again = car(home, sensor=sensor)
    again.agent.lease.boot = "again"
    home.run(90)
    assert max(again.modes) == again.modes[-1] == 1380


@pytest.mark.parametrize("physics", [{}, {"age_s": 3, "period_s": 5}])
def test_case_14_an_overdraw_that_only_the_meter_sees_is_remembered_for_longer_each_time(physics):
    home = house(5750, 1100, **physics)
    greedy = car(home, takes=lambda w: w and 7400, sensor=False)
    home.run(280)
    assert (home.yard.status["alarms"], greedy.grants[-1]["reason"]) == (["overdraw"], "overdraw")
    home.run(2200)
    rests_s = [length for mode_w, length in runs(greedy.modes)[:-1] if not mode_w]
    assert rests_s == pytest.approx([300, 600, 1200], abs=30)
    assert sum(total_w > 5750 for total_w in home.totals_w) < 0.02 * len(home.totals_w)


def test_case_14_once_caught_it_runs_where_there_is_room_for_what_it_takes():
    home = house(11_000, 5000)
    greedy = car(home, modes_w=[3700], takes=lambda w: w and 7400, sensor=False)
    home.run(60)
    home.other_w, since_s = 500, len(home.totals_w)
    home.run(40)
    modest = car(home, "modest")
    home.run(200)
    assert (greedy.modes[-1], modest.modes[-1]) == (3700, 2990)
    assert max(home.totals_w[since_s:]) <= 11_000


@with_and_without_sensor
@pytest.mark.parametrize("policy", ["lookahead", "least-laxity", "paper"])
def test_case_17_a_plain_restart_changes_nothing(policy, sensor):
    home = house(11_000, 1100, policy, period_s=5, age_s=2)
    cars = []
    for name in "abc":
        cars.append(car(home, name, sensor=sensor))
        home.run(44)
    home.run(400)
    home.yard.restart()
    home.run(200)
    assert [len(modes(each, -300)) for each in cars] == [1, 1, 1]
    assert home.totals_w[-1] > 11_000 - 230


def test_case_17_a_lower_cap_and_a_restart_go_straight_to_the_new_mode():
    yard = Yard(policy="lookahead", cap_w=11_000)
    only = yard.add("car").ask(40, 30, [230 * amperes for amperes in range(6, 48)])
    yard.run(64)
    yard.restart(cap_w=7000)
    yard.run(90)
    assert modes(only) == [10_810, 6900]


def test_a_restart_does_not_make_an_old_estimate_young():
    home = house(5750, 1100)
    only = car(home)
    home.run(60)
    for _ in range(4):
        home.yard.restart()
        home.yard.run(20)
    assert (only.modes[-1], home.yard.status["alarms"][:1]) == (0, ["meter_silent"])


def test_a_car_that_sleeps_on_its_grant_does_not_hide_the_other_load():
    home = house(5750, 1100)
    late = car(home, sensor=False, up_s=400)
    home.run(500)
    assert (modes(late), max(home.totals_w)) == ([4600], 5700)


def test_other_load_that_hides_in_an_unused_grant_is_found_before_the_grant_is_used():
    home, share = house(9200, 1100), [0.92]
    only = car(home, takes=lambda w: round(w * share[0]))
    home.run(60)
    home.other_w += 1300
    home.run(90)
    share[0] = 1
    home.run(30)
    assert max(home.totals_w[-30:]) <= 9200
    assert only.modes[-1] == 6670


def test_a_noisy_meter_changes_no_mode():
    for seed in range(5):
        rng, home = random.Random(seed), house(9200, 1100 + 50 * seed)
        only, receive = car(home), home.yard.site.receive

        def noisy(topic, payload, now_ms, rng=rng, receive=receive):
            receive(topic, str(float(payload) + rng.uniform(-60, 60)).encode() if "house" in topic else payload, now_ms)

        only.agent.request.modes_w += [230 * amperes for amperes in range(33, 40)]
        home.yard.site.receive = noisy
        home.run(800)
        assert len(modes(only, 60)) == 1
        assert 9200 - 400 < max(home.totals_w[60:]) <= 9200


def test_export_is_seen_but_raises_no_limit():
    home = house(4600, -6000)
    only = car(home)
    home.run(120)
    assert modes(only) == [4600]
    assert (home.yard.status["export_w"], home.yard.status["base_w"]) == (1400, 0)


def test_more_sun_counts_for_costs_at_once_but_frees_power_only_once_it_has_lasted():
    home = house(9200, 3000)
    only = car(home)
    home.run(60)
    home.other_w = -2000
    home.run(3)
    assert home.yard.site.supply.net_other_w(home.yard.now_ms) == pytest.approx(-2000, abs=1)
    assert modes(only) == [5980]
