"""The site store that `recording/car_park.py` had the release write, opened two minutes later on Friday morning."""

from contextlib import closing

import pytest

from tests.release.car_park import DAY_S, FRIDAY_S, HOUR_S, MONDAY_S, RESUMED_S
from tests.release.places import Store
from tests.release.sites import command, configured_site
from tests.support.builders import need, report

CLOSED = ("device", "name", "request", "tag", "outcome", "energy_wh", "delivered_wh", "cost", "cost_at_once")
DATES = ("asked_s", "deadline_s", "ended_s")


@pytest.fixture(params=[0, 1], ids=["first start", "second start"])
def site(request, car_park, stack):
    """Whatever the first start migrates must be whole at the second."""
    config, path = car_park / "gridhop.toml", car_park / "state" / "x.db"
    for _ in range(request.param):
        with closing(Store(path)) as store:
            configured_site(config, store=store, date_s=RESUMED_S).tick(0)
    return configured_site(config, store=stack.enter_context(closing(Store(path))), date_s=RESUMED_S)


def plan(site):
    site.say("newcomer", report(request=need(modes_w=[1000])))
    site.tick(10_000)
    return site.last["sites/x/plan"]


def at_hour(plan, figures, hour):
    """The plan's figure at an hour counted from midnight before Friday."""
    return plan[figures][int((FRIDAY_S + hour * HOUR_S - plan["from_s"]) // plan["slot_s"])]


def closed_charges(site):
    """Up to Thursday."""
    rows = [row for row in command(site, do="finished")["finished"] if row["ended_s"] < FRIDAY_S]
    return [(*(row[key] for key in CLOSED), *((row[key] - MONDAY_S) / HOUR_S for key in DATES)) for row in rows]


def test_closed_charges_keep_their_cards_energy_costs_and_dates(site):
    assert closed_charges(site) == [
        ("left", "", "old", "BO", "finished", 5000, 5000, None, None, -288, -287, -287),
        ("left", "Venstre plass", "anna-3", "ANNA", "finished", 11_000, 11_000, 19.8, 18.7, 80, 88, 88),
        ("right", "Høyre plass", "bo", "BO", "cancelled", 10_000, 4000, 6.7, 7.5, 68, 72, 71),
        ("left", "Venstre plass", "anna-2", "ANNA", "finished", 12_000, 12_000, 20.1, 18.9, 56, 64, 64),
        ("left", "Venstre plass", "anna-1", "ANNA", "finished", 14_000, 14_000, 21.7, 20.3, 32, 40, 40),
        ("left", "Venstre plass", "anna-0", "ANNA", "finished", 10_000, 10_000, 14.25, 13.25, 8, 16, 16),
    ]


def test_a_charge_that_the_release_recorded_is_not_billed_again_when_its_charger_repeats_it(site):
    closed = {"id": "old", "delivered_wh": 5000, "asked_s": MONDAY_S - 12 * DAY_S, "ended_s": MONDAY_S - 11 * DAY_S}
    site.say("left", report(request=None, keeps_records=True, closed=closed))
    assert site.grant("left")["closed"] == "old"
    assert [row["request"] for row in command(site, do="finished")["finished"]].count("old") == 1


def test_load_samples_keep_their_phases_and_prices(site):
    rows = {row["at_s"]: row for row in command(site, do="load")["load"] if row["at_s"] < FRIDAY_S}
    assert len(rows) == 4 * (96 + 8)
    evening = {"cap_w": 55_000, "base_w": 12_000, "phases_ma": [16_667] * 3, "price_per_kwh": 1.55}
    assert rows[MONDAY_S + 17.5 * HOUR_S].items() >= evening.items()


def test_stored_prices_are_planned_with_before_the_feed_sends_any(site):
    """Each is the spot price plus 0.40, or plus 0.20 on a weekday's night, with 25 % of tax."""
    prices = [at_hour(plan(site), "price_per_kwh", hour) for hour in (9, 21, 23, 24 + 7)]
    assert prices == pytest.approx([1.25 * (1.08 + 0.4), 1.25 * (1.32 + 0.4), 1.25 * (1.36 + 0.2), 1.25 * (1.14 + 0.4)])
    assert "prices" not in site.status["alarms"]


def test_the_months_peak_is_the_mean_of_its_three_highest_days(site):
    assert plan(site)["peak_w"] == (21_000 + 18_000 + 15_000) / 3


def test_the_usual_evening_load_is_expected(site):
    """The four evenings had from 12 to 21 kW. How they are weighed is the planner's choice."""
    ahead = plan(site)
    assert 12_000 <= at_hour(ahead, "other_w", 17.5) <= 21_000
    assert at_hour(ahead, "other_w", 14) == pytest.approx(3000, abs=300)


def test_the_last_meter_readings_and_cap_signal_hold_in_place_of_the_worst_case(site):
    site.tick(0)
    assert (site.status["cap_w"], site.status["base_w"]) == (55_000, 3000)
    assert site.last["sites/x/supply"]["circuits"][1]["other_ma"] == [1000, 0, 2000]


def test_a_cards_habits_fill_in_what_its_driver_does_not_state(site):
    """Anna has left at 16:00 on each of four days, with 10 to 14 kWh. The site knows nothing of Eva."""
    for tag in ("ANNA", "EVA"):
        site.say(tag, report(request={"id": "r", "modes_w": [4000], "tag": tag, "delivered_wh": 0}))
    site.tick(1000)
    assumed = site.last["sites/x/plan"]["assumed"]
    assert (assumed["ANNA"]["is_habit"], assumed["EVA"]["is_habit"]) == (True, False)
    assert 10_000 <= assumed["ANNA"]["energy_wh"] <= 14_000
    assert assumed["ANNA"]["leaves_s"] == pytest.approx(FRIDAY_S + 16 * HOUR_S, abs=300)


def test_learnt_arrivals_stays_and_drivers_are_kept(site):
    site.tick(0)
    forecast = site.site.forecaster.forecast(0)
    assert [visit.need_kwh for visit in site.site.forecaster.history.visits.of_card("ANNA")] == [10, 14, 12, 11]
    assert forecast.coming_kw.max() > 0
    assert forecast.drivers["BO"].left == 1  # Bo left after three of the four hours that he stated
    assert forecast.staying[-1] < forecast.staying[7]


def test_the_bridges_long_leases_stay_held_until_they_have_run_out(site):
    held_ma = []
    for now_ms in (0, 80_000, 230_000, 300_000):
        site.tick(now_ms)
        held_ma.append([circuit["held_ma"] for circuit in site.last["sites/x/supply"]["circuits"][1:]])
    garage, bay = zip(*held_ma, strict=True)
    assert bay == ([16_000] * 3, [16_000] * 3, [16_000] * 3, [0] * 3)
    assert garage[-1] == [0, 6000, 0]  # the safe current of the charger `right`


def test_a_standing_request_that_was_cancelled_stays_cancelled(site, car_park):
    fresh = configured_site(car_park / "gridhop.toml", date_s=RESUMED_S)
    assert fresh.say("pump", report(request=None), 1000)["devices/pump/command"]["do"] == "start"
    assert "devices/pump/command" not in site.say("pump", report(request=None), 1000)
