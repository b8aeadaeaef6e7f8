"""A live site with a tariff, in a closed loop with real agents."""

import json
from datetime import UTC, datetime

import pytest

from aggregator_service.protocol.messages import Command
from aggregator_service.scheduling.history.usual_load import UsualLoad
from aggregator_service.settings.meters import MeterSettings
from aggregator_service.settings.tariff import FeedSettings, PricePeriod, TariffSettings
from aggregator_service.storage.store import Store
from aggregator_service.tariffs.prices import Prices
from tests.support.builders import HOUR_MS, SiteDriver, need, report
from tests.support.yard import House, Yard, runs

MIDNIGHT_S = datetime(2027, 1, 11, tzinfo=UTC).timestamp()
AMPERES_W = [230 * amps for amps in range(6, 17)]
FED = TariffSettings(price_per_kwh=0.1, feed=FeedSettings("mqtt", topic="prices"))


def priced(hour, tariff, **settings):
    return Yard(MIDNIGHT_S + 3600 * hour, policy="lookahead", tariff=tariff, lease_ms=180_000, **settings)


def listed(first_hour, values):
    times = [
        datetime.fromtimestamp(MIDNIGHT_S + 3600 * (first_hour + n), UTC).isoformat() for n in range(len(values) + 1)
    ]
    return json.dumps([{"start": times[n], "end": times[n + 1], "value": v} for n, v in enumerate(values)]).encode()


def test_a_car_waits_for_the_night_rate_is_told_why_and_its_cost_is_recorded():
    yard = priced(18, TariffSettings(0.3, (PricePeriod("22:00", "06:00", 0.1),), tax_percent=25))
    car = yard.add("car").ask(20, 12, [2000, 5000])
    yard.run(3 * 3600, 30)
    assert (car.modes[-1], car.grants[-1]["reason"], car.grants[-1]["limit"]) == (0, "waiting", "price")
    ((start, end),) = yard.plan["charging"]["car"]
    assert yard.plan["from_s"] + start * 900 == MIDNIGHT_S + 22 * 3600
    assert yard.plan["load_w"][start] == 5000 and end - start in (16, 17)
    promised_h = 3 + car.grants[-1]["finish_ms"] / HOUR_MS
    promised_cost = yard.plan["cost_so_far"]["car"] + yard.plan["cost_ahead"]["car"]
    yard.run(6 * 3600, 30)
    assert promised_h - 0.5 <= car.finished_h <= promised_h
    assert [mode for mode, _ in runs(car.modes)].count(0) <= 3
    (row,) = yard.ask(do="finished").finished
    dear_kwh = sum(car.draws[: 4 * 120]) / 120_000
    assert row.cost == pytest.approx(dear_kwh * 0.375 + (20 - dear_kwh) * 0.125, abs=0.03)
    assert (row.cost, row.cost_at_once) == pytest.approx((promised_cost, 20 * 0.375), abs=0.05)


def test_case_22_the_peak_stays_low_and_outlasts_a_restart():
    yard = priced(19, TariffSettings(0.3, demand_charge_per_kw=4))
    car = yard.add("car").ask(30, 12, AMPERES_W)
    yard.run(12 * 3600, 30)
    assert car.finished_h <= 12 and max(car.draws) <= 3000
    assert len(runs(car.modes)) < 12
    yard.restart()
    yard.run(60, 30)
    assert 2500 <= yard.plan["peak_w"] <= 3000


@pytest.mark.parametrize("tomorrow", [[0.01] * 8, [5000] * 8, None], ids=["cheap", "absurd", "never"])
def test_case_23_a_cheap_midday_is_used_and_the_deadline_holds_whatever_comes(tomorrow):
    yard = priced(10, FED)
    yard.site.receive("prices", listed(0, [0.2] * 11 + [0.05] * 2 + [0.3] * 11), 0, retained=True)
    car = yard.add("car").ask(24, 22, [2000, 4000])
    yard.run(3 * 3600, 60)
    assert set(car.modes[62:]) == {4000} and yard.status["alarms"] == []
    if tomorrow:
        yard.site.receive("prices", listed(24, tomorrow), yard.now_ms)
    yard.run(13 * 3600, 60)
    assert yard.status["alarms"] == ([] if tomorrow == [0.01] * 8 else ["prices"])
    assert car.modes[-1] == 4000 or tomorrow != [0.01] * 8
    yard.run(6 * 3600, 60)
    assert car.finished_h <= 22


def test_case_25_two_cars_share_a_surplus_and_a_cloud_stops_neither():
    meter = MeterSettings(topic="house/power", includes_devices=True, worst_case_kw=1, period_seconds=1, lag_seconds=1)
    yard = priced(11, TariffSettings(0.3, export_per_kwh=0.05), meters=(meter,))
    house = House(yard, -19 * 230)
    house.run(900)
    cars = [yard.add(name, takes=lambda mode_w: mode_w).ask(20, 20, AMPERES_W) for name in "ab"]
    house.run(600)
    assert min(car.modes[-1] for car in cars) > 0 and house.totals_w[-1] > -230
    house.other_w = -500
    house.run(120)
    house.other_w = -19 * 230
    house.run(600)
    assert min(min(car.modes[30:]) for car in cars) > 0


def test_now_outranks_the_price_until_it_is_taken_back():
    yard = priced(18, TariffSettings(0.3, (PricePeriod("22:00", "06:00", 0.1),)))
    car = yard.add("car").ask(30, 12, [2000, 8000])
    modes_w = []
    for at_once in (False, True, False):
        car.agent.obey({"do": "change", "at_once": at_once}, yard.now_ms)
        yard.run(1200 if modes_w else 9000, 60)
        modes_w.append(car.modes[-5])
    assert modes_w[:2] == [0, 8000] and modes_w[2] < 8000


def test_the_plan_and_the_cost_of_a_request_that_will_be_late_go_on_to_its_end():
    yard = priced(0, TariffSettings(0.5), cap_w=5000)
    yard.add("car").ask(20, 2, [5000])
    yard.run(2)
    assert (yard.plan["charging"]["car"], yard.plan["cost_ahead"]["car"]) == ([[0, 16]], 10)


def test_a_new_site_does_not_expect_the_sun_to_shine_all_night():
    other_kw = UsualLoad(slot_hours=1, slots=24).forecast_kw(12, -9)
    assert other_kw[0] == -9 and other_kw[10] > -0.5


def test_a_site_without_a_tariff_publishes_a_plan_too():
    yard = Yard(MIDNIGHT_S, cap_w=5000)
    yard.add("first").ask(5, 2, [5000])
    yard.add("second").ask(10, 9, [5000])
    yard.run(2)
    assert yard.plan["charging"] == {"first": [[0, 4]], "second": [[4, 12]]}
    assert (yard.plan["load_w"][:13], yard.plan["price_per_kwh"]) == ([5000] * 12 + [0], [])


def test_a_chargers_own_record_gets_its_cost():
    site = SiteDriver(tariff=TariffSettings(0.5))
    site.say("cp", report(keeps_records=True))
    site.say("cp", report(2, request=need(remaining_wh=17_000), keeps_records=True), 1000)
    closed = {"id": "r", "delivered_wh": 4000, "asked_s": 1, "ended_s": 2}
    site.say("cp", report(3, request=None, keeps_records=True), 2000)
    site.say("cp", report(4, request=None, keeps_records=True, closed=closed), 3000)
    assert [row.cost for row in site.site.accounts.answer(Command("finished")).finished] == [2]


def test_what_a_site_has_learnt_and_fetched_outlasts_a_restart():
    yard = priced(0, FED)
    yard.site.receive("prices", listed(0, [0.2] * 24), 0)
    car = yard.add("car").ask(50, 10, [2000])
    yard.run(600, 60)
    car.agent.start(None, yard.now_ms)
    yard.run(1200, 60)
    learnt = yard.site.forecaster.forecast(yard.now_ms)
    yard.restart()
    again = yard.site.forecaster.forecast(yard.now_ms)
    assert learnt.staying[1] < 0.8 and list(again.staying) == list(learnt.staying)
    assert again.terms.price_per_kwh[0] == pytest.approx(0.3)


@pytest.mark.parametrize(("day", "cheap_hours"), [("2027-03-28", 5), ("2027-10-31", 7), ("2027-06-06", 6)])
def test_a_night_rate_follows_the_clock_on_days_of_23_and_25_hours(day, cheap_hours):
    prices = Prices(TariffSettings(1, (PricePeriod("00:00", "06:00", 0),)), "Europe/Oslo", Store(None))
    noon_s = datetime.fromisoformat(f"{day}T12:00Z").timestamp()
    assert [prices.at(noon_s - 3600 * hours) for hours in range(20)].count(0) == cheap_hours
