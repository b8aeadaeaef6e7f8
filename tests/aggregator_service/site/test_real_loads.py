"""Cars that are full, sensors that lag, and reports that say less than they could. The cases are from the field."""

import pytest

from aggregator_service.scheduling.policies import POLICIES
from tests.support.builders import HOUR_MS, SiteDriver, need, report
from tests.support.yard import Yard, runs

JUST_CHARGE = {"id": "r", "modes_w": [4000, 10_000]}


@pytest.mark.parametrize("policy", POLICIES)
def test_case_15_a_full_car_gives_way_and_is_tried_again_now_and_then(policy):
    yard = Yard(policy=policy, cap_w=11_000)
    full = yard.add("full", takes=lambda w: 0).ask(60, 9, [7400])
    yard.run(5)
    second = yard.add("second", takes=lambda w: w).ask(30, 30, [7400])
    yard.run(3600, 5)
    assert second.modes.index(7400) * 5 <= 120
    assert 2 <= sum(mode_w > 0 for mode_w, _ in runs(full.modes)) <= 3
    assert second.modes.count(7400) > 0.9 * len(second.modes)


def test_a_full_car_keeps_a_grant_that_nobody_wants_and_rises_when_it_wakes():
    yard, awake = Yard(cap_w=11_000), [False]
    car = yard.add("car", takes=lambda w: w * awake[0]).ask(60, 9, [1400, 7400])
    yard.run(200)
    awake[0] = True
    yard.run(60)
    assert [mode_w for mode_w, _ in runs(car.modes)] == [7400, 1400, 7400]


@pytest.mark.parametrize("late_samples", [1, 2])
def test_case_16_a_late_sample_holds_power_only_until_the_next(late_samples):
    site = SiteDriver(cap_w=4000)
    heater = need(modes_w=[3700])
    site.say("relay", report(request=heater, draw_w=0))
    site.say("relay", report(2, 3700, request=heater, draw_w=3700), 1000)
    site.say("car", report(request=heater), 1000)
    for number in range(late_samples):
        site.say("relay", report(3 + number, request=None, draw_w=3700), 2000 + 5000 * number)
        assert site.grant("car")["mode_w"] == 0
    site.say("relay", report(9, request=None, draw_w=0), 12_000)
    assert site.grant("car")["mode_w"] == 3700


def test_a_draw_that_stays_high_is_remembered():
    site = SiteDriver(cap_w=4000)
    site.say("relay", report(request=need(modes_w=[3700]), draw_w=0))
    for seq, (mode_w, draw_w) in enumerate([(3700, 3700), (0, 3700), (0, 3700), (0, 3700), (0, 0)], 2):
        site.say("relay", report(seq, mode_w, request=None, draw_w=draw_w), seq * 5000)
    site.say("car", report(request=need(modes_w=[3700])), 31_000)
    assert site.grant("car")["mode_w"] == 0


def test_one_high_reading_is_soon_forgiven_and_a_habit_is_not():
    site, high_s, refused_s = SiteDriver(cap_w=4000), (10, 100, 400), []
    for second in range(0, 1400, 5):
        site.say("relay", report(second, request=None, draw_w=3700 * (second in high_s)), second * 1000)
        site.say("car", report(second, request=need(modes_w=[3700])), second * 1000)
        if not site.grant("car")["mode_w"]:
            refused_s.append(second)
    assert refused_s == [*range(10, 40, 5), *range(100, 340, 5), *range(400, 1300, 5)]


@pytest.mark.parametrize(("draw_w", "load_w"), [(12.5, 13), (-2, 0), (-0.4, 0), (7000.0, 7000)])
def test_case_19_measurements_are_rounded(draw_w, load_w):
    site = SiteDriver(cap_w=20_000)
    site.say("a", report(draw_w=draw_w, request=need(remaining_wh=19_999.5, due_ms=1e7)))
    assert (site.grant("a")["mode_w"], site.status["load_w"]) == (10_000, load_w)


@pytest.mark.parametrize("policy", POLICIES)
@pytest.mark.parametrize("stated", [{}, {"due_ms": 9 * HOUR_MS}, {"energy_wh": 10**6, "remaining_wh": 10**6}])
def test_case_19_a_car_may_just_ask_to_charge(policy, stated):
    site = SiteDriver(policy=policy, lease_ms=HOUR_MS)
    for seq in range(24):
        site.say("a", report(seq, 10_000 * bool(seq), request=JUST_CHARGE | stated), seq * HOUR_MS // 4)
        assert (site.grant("a")["mode_w"], site.status["late"]) == (10_000, 0)
        assert "due_ms" in stated or "shortfall_wh" not in site.grant("a")


@pytest.mark.parametrize(("counted", "delivered_wh"), [({}, 2500), ({"delivered_wh": 2400}, 2400)])
def test_a_charge_of_unknown_size_is_finished_when_the_car_leaves(counted, delivered_wh):
    site = SiteDriver(lease_ms=HOUR_MS)
    site.say("a", report(request=JUST_CHARGE))
    site.say("a", report(2, 10_000, request=JUST_CHARGE))
    site.say("a", report(3, 10_000, request=JUST_CHARGE | counted), HOUR_MS // 4)
    site.say("a", report(4, request=None), HOUR_MS // 4)
    (row,) = site.say("op", {"do": "finished"}, HOUR_MS // 4, "command")["devices/op/answer/x"]["finished"]
    assert row.items() >= {"outcome": "finished", "delivered_wh": delivered_wh, "remaining_wh": 0}.items()


@pytest.mark.parametrize(("given", "lacking"), [("energy_wh", "remaining_wh"), ("remaining_wh", "energy_wh")])
def test_half_an_amount_is_refused(given, lacking):
    said = SiteDriver().say("a", report(request=JUST_CHARGE | {given: 5000}))
    assert f"missing field `{lacking}`" in said["devices/a/refusal/x"]["reason"]
