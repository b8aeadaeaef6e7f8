"""A running site with drivers who state nothing, or too much, and what it tells them."""

import json
from datetime import UTC, datetime

import pytest

from aggregator_service.settings.meters import MeterSettings
from aggregator_service.settings.tariff import PricePeriod, TariffSettings
from tests.support.builders import HOUR_MS, SiteDriver, report
from tests.support.yard import House, Yard

MONDAY_S = datetime(2027, 1, 11, tzinfo=UTC).timestamp()
NIGHT = (PricePeriod("22:00", "06:00", 0.1),)
AMPERES_W = [230 * amps for amps in range(6, 33)]


class CarPark:
    """One charger that is visited by cards that state nothing. Hours count from midnight before a Monday, in UTC."""

    def __init__(self, store=None, timezone="UTC", **tariff):
        settings = {"tariff": TariffSettings(0.3, NIGHT, **tariff), "lease_ms": 48 * HOUR_MS, "timezone": timezone}
        self.site = SiteDriver(date_s=MONDAY_S, policy="lookahead", **({"store": store} if store else {}), **settings)
        self.seq = 0

    def say(self, hour, request, **more):
        self.seq, self.now_ms = self.seq + 1, round(hour * HOUR_MS)
        self.site.say("cp", report(self.seq, request=request, **more), self.now_ms)

    def arrive(self, hour, tag):
        """Returns the mode that a car gets which has had its first kWh."""
        self.request = {"id": f"r{hour}".replace(".", "-"), "modes_w": [9000], "tag": tag, "delivered_wh": 1900}
        self.say(hour, self.request)
        return self.site.grant("cp")["mode_w"]

    def visit(self, hour, leaves, tag):
        mode_w = self.arrive(hour, tag)
        self.say(leaves - 0.01, self.request | {"delivered_wh": 10_000}, mode_w=9000, draw_w=0)
        self.say(leaves, None)
        return mode_w

    def nights(self, tag, weeks=2):
        """From Monday to Thursday, from 18:00 to 06:00."""
        return [self.visit(24 * day + 18, 24 * day + 30, tag) for day in range(7 * weeks) if day % 7 < 4]

    def command(self, **fields):
        self.site.site.receive("gridhop/v1/sites/x/command/op", json.dumps(fields).encode(), self.now_ms)
        self.now_ms += 11_000
        self.site.tick(self.now_ms)
        return self.site.last["devices/op/answer/x"]

    @property
    def assumed(self):
        self.site.tick(self.now_ms + 11_000)
        return self.site.last["sites/x/plan"]["assumed"]["cp"]


LATER = 24 * 14  # the third Monday


def test_a_regular_waits_for_the_night_rate_after_four_visits_and_after_a_restart():
    park = CarPark()
    assert park.nights("regular") == [9000] * 4 + [0] * 4
    park = CarPark(store=park.site.store)
    park.seq = 100
    assert park.visit(LATER + 18, LATER + 30, "regular") == 0
    assert park.visit(LATER + 42, LATER + 54, "stranger") == 9000


@pytest.mark.parametrize(
    ("tariff", "waits"),
    [
        ({}, ["regular"]),
        ({"worth_per_kwh": 1}, ["regular", "stranger"]),
        ({"wait_for": "anyone"}, ["regular", "stranger"]),
        ({"wait_for": "regulars", "worth_per_kwh": 1}, ["regular"]),
        ({"wait_for": "stated", "worth_per_kwh": 1}, []),
    ],
)
def test_the_operator_chooses_whose_car_waits_on_a_guess(tariff, waits):
    park = CarPark(**tariff)
    park.nights("regular", weeks=4)
    hours = {"regular": 2 * LATER + 18, "stranger": 2 * LATER + 42}
    assert [tag for tag, hour in hours.items() if not park.visit(hour, hour + 12, tag)] == waits


def test_a_card_that_always_leaves_soon_does_not_wait_where_everyone_else_stays_the_night():
    park = CarPark(worth_per_kwh=1)
    for day in range(18):
        park.visit(24 * day + 18, 24 * day + 19, "hasty")
        park.visit(24 * day + 19.1, 24 * day + 30, f"guest-{day}")
    assert park.visit(24 * 21 + 18, 24 * 21 + 19, "hasty") == 9000


@pytest.mark.parametrize("zone", ["UTC", "Asia/Tokyo"])
def test_case_58_a_driver_who_comes_late_is_still_expected_to_leave_at_the_usual_time(zone):
    park = CarPark(timezone=zone)
    park.nights("regular")
    park.arrive(LATER + 21, "regular")
    assert park.assumed["leaves_s"] == pytest.approx(MONDAY_S + 3600 * (LATER + 30), abs=60)
    assert (park.assumed["energy_wh"], park.assumed["is_habit"]) == (10_000, True)


def test_a_habit_follows_the_local_clock_across_the_change_to_summer_time():
    park, first = CarPark(timezone="Europe/Oslo"), 24 * 63  # the clocks change at the end of the second week from then
    for day in (0, 1, 2, 3, 7, 8, 9, 10):
        park.visit(first + 24 * day + 17, first + 24 * day + 29, "regular")
    park.arrive(first + 24 * 14 + 17, "regular")
    assert park.assumed["leaves_s"] == pytest.approx(MONDAY_S + 3600 * (first + 24 * 14 + 28), abs=60)


def test_a_card_that_opts_out_never_waits_again_until_it_opts_in():
    park = CarPark(worth_per_kwh=1)
    park.nights("regular", weeks=4)
    assert park.arrive(2 * LATER + 18, "regular") == 0
    assert park.command(do="opt_out", device="cp")["ok"]
    assert park.site.grant("cp")["mode_w"] == 9000
    park.say(2 * LATER + 30, None)
    park = CarPark(store=park.site.store, worth_per_kwh=1)
    park.seq = 100
    assert park.arrive(2 * LATER + 42, "regular") == 9000
    assert (park.assumed["opted_out"], park.assumed["may_wait"], park.assumed["is_habit"]) == (True, False, False)
    park.command(do="opt_in", device="cp")
    assert park.site.grant("cp")["mode_w"] == 0
    assert "no open request with a card" in park.command(do="opt_out", device="nobody")["reason"]


def test_a_new_site_starts_with_what_old_records_teach_and_counts_each_once():
    last_year_h = MONDAY_S / 3600 - 52 * 7 * 24
    records = [[last_year_h + 24 * day + 18, 12, 10, 9, "regular"] for day in range(14) if day % 7 < 4]
    park = CarPark()
    assert park.arrive(18, "regular") == 9000
    assert park.command(do="learn", visits=records)["ok"] and park.command(do="learn", visits=records)["ok"]
    assert park.site.grant("cp")["mode_w"] == 0
    history = CarPark(store=park.site.store).site.site.forecaster
    assert len(history.history.visits.all) == 8
    assert history.forecast(12 * HOUR_MS).coming_kw.max() > 0.3


@pytest.mark.parametrize(("cars", "mode_w"), [(1, 0), (2, 9000)])
def test_a_tag_that_several_cars_use_at_once_is_no_regular(cars, mode_w):
    park = CarPark()
    park.say(0, None)
    nights = [MONDAY_S / 3600 - 24 * 7 + 24 * day + 18 + car / 2 for day in range(4) for car in range(cars)]
    assert park.command(do="learn", visits=[[hour, 12, 10, 9, "free"] for hour in nights])["ok"]
    assert park.arrive(18, "free") == mode_w


def test_a_regular_who_stays_past_the_usual_time_is_not_told_of_a_habit():
    park = CarPark()
    park.nights("regular")
    park.arrive(LATER + 18, "regular")
    assert park.assumed["is_habit"]
    park.say(LATER + 32, park.request)
    assert not park.assumed["is_habit"]


def yard_at(hour, tariff, **settings):
    return Yard(MONDAY_S + 3600 * hour, policy="lookahead", tariff=tariff, lease_ms=180_000, **settings)


def test_case_50_a_surplus_costs_its_export_price_also_when_that_is_the_higher():
    meter = MeterSettings(topic="house/power", includes_devices=True, worst_case_kw=1, period_seconds=1, lag_seconds=1)
    yard = yard_at(11, TariffSettings(0.3, export_per_kwh=0.49), meters=(meter,))
    house = House(yard, -8000)
    house.run(900)
    car = yard.add("car", takes=lambda mode_w: mode_w).ask(10, 20, AMPERES_W)
    house.run(1500)
    assert (car.modes[-1], car.grants[-1]["limit"]) == (0, "price")
    assert yard.plan["cost_ahead"]["car"] < 0.36 * 10


def test_case_56_the_plan_is_what_happens_and_the_cost_covers_the_whole_amount():
    yard = yard_at(8, TariffSettings(0.3, worth_per_kwh=1), cap_w=22_000)
    cars = [yard.add(f"car{number}").ask(20, 5 + number, AMPERES_W) for number in range(6)]
    yard.run(60, 30)
    plan = yard.plan
    for number in range(6):
        assert plan["cost_so_far"][f"car{number}"] + plan["cost_ahead"][f"car{number}"] == pytest.approx(6, abs=0.05)
    promised_h = [car.grants[-1]["finish_ms"] / HOUR_MS for car in cars]
    yard.run(7 * 3600, 30)
    for slot in range(1, 20):
        assert sum(yard.totals_w[30 * slot : 30 * slot + 30]) / 30 == pytest.approx(plan["load_w"][slot], abs=1500)
    assert all(car.finished_h <= hours + 0.05 for car, hours in zip(cars, promised_h, strict=True))


def test_case_57_charge_now_starts_at_once_and_goes_first_and_the_other_car_is_told_the_true_reason():
    yard = yard_at(8, TariffSettings(0.3, demand_charge_per_kw=15, worth_per_kwh=1))
    other = yard.add("other").ask(8, 4, AMPERES_W)
    yard.run(1200, 30)
    assert 0 < other.modes[-1] < 7360 and other.grants[-1]["limit"] == "peak"
    now = yard.add("now").ask(20, 12, AMPERES_W, at_once=True)
    yard.run(1200, 30)
    assert set(now.modes[1:]) == {7360}


def test_a_driver_who_asks_for_more_than_could_fit_is_told_so_and_does_not_leave_empty():
    yard = yard_at(8, TariffSettings(0.3, worth_per_kwh=1), cap_w=7400)
    modest = yard.add("modest").ask(14, 4, AMPERES_W)
    greedy = yard.add("greedy").ask(80, 2, AMPERES_W)
    yard.run(3600, 30)
    assert sum(greedy.draws) / 120 > 2000 and any(modest.modes)
    assert greedy.grants[-1]["shortfall_wh"] > 60_000


def test_a_new_month_starts_with_the_limit_that_the_last_one_taught():
    def first_mode_w(records):
        tariff = TariffSettings(0.3, demand_charge_per_kw=10, worth_per_kwh=1)
        site = SiteDriver(date_s=MONDAY_S + 21 * 86_400 + 8 * 3600, policy="lookahead", tariff=tariff, cap_w=50_000)
        site.site.receive("gridhop/v1/sites/x/command/op", json.dumps({"do": "learn", "visits": records}).encode(), 0)
        need = {"id": "r", "energy_wh": 20_000, "remaining_wh": 20_000, "due_ms": 10 * HOUR_MS, "modes_w": AMPERES_W}
        site.say("cp", report(request=need))
        return site.grant("cp")["mode_w"]

    january = [[MONDAY_S / 3600 + 24 * day + 8, 4 + car / 10, 20, 7.4] for day in range(14, 21) for car in range(4)]
    assert first_mode_w([]) < 3000
    assert first_mode_w(january) == 7360
