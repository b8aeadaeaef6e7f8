"""What users of comparable systems have met. Cases 6 to 8 run on the firmware, in test_on_micropython.py."""

from datetime import datetime
from zoneinfo import ZoneInfo

import pytest

from aggregator_service.scheduling.policies import POLICIES
from aggregator_service.settings.meters import MeterSettings
from aggregator_service.settings.timetable import Period
from tests.support.yard import Yard, runs

every_policy = pytest.mark.parametrize("policy", POLICIES)
CAR_W = [1400, 3700, 7400, 11_000]
AMPERES_W = [round(amperes * 687.5) for amperes in range(6, 17)]
HOUR_S = 3600
SLOW = {"lease_ms": 180_000}  # lets hours pass in steps of 20 s


def metered(policy, cap_w, **meter):
    return Yard(policy=policy, cap_w=cap_w, meters=(MeterSettings("house/power", 6, max_age_seconds=20, **meter),))


# With coarse modes the paper's rule, a trickle for all, can use only 8.8 of the 11 kW; so it gets a charger's steps.
two_cars = pytest.mark.parametrize(("policy", "modes_w"), [*((p, AMPERES_W) for p in POLICIES), ("lookahead", CAR_W)])


@two_cars
def test_case_1_two_cars_share_11_kw_and_both_finish(policy, modes_w):
    yard = Yard(policy=policy, cap_w=11_000, **SLOW)
    cars = [yard.add(name).ask(22, 5, modes_w) for name in "ab"]
    yard.run(5 * HOUR_S, 20)
    assert all(car.finished_h <= 5 and "shortfall_wh" not in car.grants[0] for car in cars)
    assert max(yard.totals_w) <= 11_000


@two_cars
def test_case_1_due_in_three_hours_they_are_told_the_shortfall_when_they_ask(policy, modes_w):
    yard = Yard(policy=policy, cap_w=11_000, **SLOW)
    cars = [yard.add(name).ask(22, 3, modes_w) for name in "ab"]
    yard.run(3 * HOUR_S + 20, 20)
    told_wh = [car.grants[0].get("shortfall_wh", 0) for car in cars]
    assert 11_000 <= sum(told_wh) <= 11_500
    assert told_wh == pytest.approx([car.agent.request.remaining_wh for car in cars], abs=3000)


@every_policy
def test_case_2_a_slow_riser_starts_after_a_slow_faller_and_keeps_its_grant(policy):
    yard = Yard(policy=policy, cap_w=11_000)
    first = yard.add("first", takes=lambda w: w, down_s=11, settle_ms=11_000).ask(30, 20, [11_000])
    yard.run(60)
    second = yard.add("second", takes=lambda w: w, up_s=26, ramp_ms=26_000).ask(33, 3, [3700, 11_000])
    yard.run(15)
    yard.add("third").ask(44, 4, [11_000])
    yard.run(22)
    assert runs(second.modes) == [(0, 12), (11_000, 25)]
    assert (first.draws[70], first.draws[71]) == (11_000, 0)
    assert max(yard.totals_w) <= 11_000


@every_policy
def test_case_3_a_silent_meter_means_the_worst_case_and_an_alarm(policy):
    yard = metered(policy, 12_000, field="ENERGY.Power")
    car = yard.add("car").ask(50, 20, CAR_W)
    seen = []
    for payload in (
        None,
        b'{"ENERGY": {"Power": 500}}',
        b'{"ENERGY": {"Power": null}}',
        b'{"ENERGY": {"Power": "400"}}',
    ):
        yard.run(30, each=lambda payload=payload: payload and yard.site.receive("house/power", payload, yard.now_ms))
        seen.append((car.modes[-1], yard.status["alarms"]))
    assert seen == [(3700, ["meter_silent"]), (11_000, [])] * 2


@every_policy
@pytest.mark.parametrize("includes_devices", [False, True])
def test_case_4_an_oven_sheds_the_car_at_once_and_it_rests_before_it_restarts(policy, includes_devices):
    yard = metered(policy, 3000, includes_devices=includes_devices)
    car = yard.add("car", min_on_ms=300_000, min_off_ms=100_000).ask(5, 20, CAR_W)
    oven_w = lambda second: 2000 * (second // 15 % 2) * (second < 30 or 150 < second < 300)  # noqa: E731

    def read():
        reading_w = oven_w(yard.now_ms // 1000) + (car.draws[-1] if includes_devices and car.draws else 0)
        yard.site.receive("house/power", str(reading_w).encode(), yard.now_ms)

    yard.run(430, each=read)
    assert all(draw_w + oven_w(second) <= 3000 for second, draw_w in enumerate(car.draws))
    rests = [length for mode_w, length in runs(car.modes)[:-1] if not mode_w]
    assert len(rests) == 2  # after the oven's one burst, and for as long as it keeps coming back
    assert min(rests) >= 100


@every_policy
def test_case_5_an_unused_grant_is_given_away_and_deadlines_hold(policy):
    yard = Yard(policy=policy, cap_w=15_000, **SLOW)
    slow = yard.add("slow", takes=lambda w: min(w, 2200)).ask(8, 4, CAR_W)
    yard.run(120, 20)
    assert (slow.modes[0], slow.modes[-1], slow.grants[-1]["reason"]) == (11_000, 3700, "unused")
    other = yard.add("other", takes=lambda w: w * 96 // 100).ask(39, 3.95, CAR_W)
    yard.run(4 * HOUR_S, 20)
    assert 8 / 2.2 <= slow.finished_h + 0.01 <= 4
    assert 39 / 10.56 <= other.finished_h <= 3.95 + 120 / HOUR_S


@every_policy
def test_an_overdraw_is_made_up_by_the_others(policy):
    yard = Yard(policy=policy, cap_w=11_100)
    yard.add("greedy", takes=lambda w: w and w + 3000, min_on_ms=10**6).ask(20, 20, [3700])
    yard.run(5)
    yard.add("modest").ask(20, 20, CAR_W)
    yard.run(60)
    assert (max(yard.totals_w), yard.status["alarms"]) == (6700 + 3700, ["overdraw"])


@every_policy
def test_case_9_a_step_of_the_wall_clock_switches_nothing(policy):
    yard = Yard(policy=policy, cap_w=11_000)
    car = yard.add("car").ask(11, 1.1, CAR_W)
    for step_s in (0, HOUR_S, -2 * HOUR_S):
        yard.date_s += step_s
        yard.run(60)
    assert set(car.modes) == {11_000}
    assert not any(grant.get("shortfall_wh") for grant in car.grants)
    assert yard.status["late"] == 0


@pytest.mark.parametrize(("day", "hours"), [("2027-03-27", 7), ("2027-10-30", 9)])
def test_case_9_a_night_with_a_change_of_clocks(day, hours):
    evening = datetime.fromisoformat(f"{day}T21:00").replace(tzinfo=ZoneInfo("Europe/Oslo"))
    night = (Period("22:00", "06:00", 11, ("sat",)),)
    yard = Yard(evening.timestamp(), cap_w=0, timetable=night, timezone="Europe/Oslo", lease_ms=180_000)
    car = yard.add("car").ask(200, 30, [11_000])
    yard.run(11 * HOUR_S, 60)
    (_, before), (mode_w, minutes), _ = runs(car.modes)
    assert (before, mode_w) == (60, 11_000)
    assert 0 < hours * 60 - minutes <= 5  # it stops a lease early, so that nobody can overrun


@every_policy
def test_case_10_a_dryer_an_impossible_request_and_an_odd_length(policy):
    yard = Yard(policy=policy, cap_w=11_000, **SLOW)
    dryer = yard.add("dryer").ask(3, 9, [3000], interruptible=False)
    yard.run(60, 20)
    hopeless = yard.add("hopeless").ask(500, 1, [11_000, 4000])
    odd = yard.add("odd").ask(8 * 1.3 / 4, 0.4, [8000])
    car = yard.add("car").ask(20, 3.5, [11_000])
    yard.run(3.5 * HOUR_S, 20)
    assert [mode_w for mode_w, _ in runs(dryer.modes)] == [3000, 0]
    assert hopeless.grants[0]["reason"] == "impossible"
    assert hopeless.grants[0]["shortfall_wh"] > 489_000
    assert odd.finished_h <= 0.4
    assert car.finished_h <= 3.5
    assert any(hopeless.modes)
    assert max(yard.totals_w) <= 11_000
