"""What a charge costs. The numbered cases are from the field."""

import json
from datetime import UTC, datetime

import pytest
from pytest import approx

from aggregator_service.errors import InputError
from aggregator_service.settings.tariff import FeedSettings, PricePeriod, TariffSettings
from tests.support.books import METER, Books
from tests.support.builders import need, report

NIGHT = TariffSettings(0.5, (PricePeriod("00:00", "02:00", 0.1),))
FEED = FeedSettings("mqtt", topic="prices")


def rates(books, *minutes_and_prices):
    def text(minutes):
        return datetime.fromtimestamp(books.driver.date_s + 60 * minutes, UTC).isoformat()

    rows = [{"start": text(start), "end": text(end), "value": price} for start, end, price in minutes_and_prices]
    books.hear("prices", json.dumps(rows).encode())


def test_case_51_a_top_up_pays_the_later_price_only_for_the_later_energy():
    books = Books(NIGHT)
    books.charge(90, 7000, asked_wh=10_500)
    books.charge(60, 0, asked_wh=10_500)
    assert books.driver.last["sites/x/plan"]["cost_so_far"] == {"cp": 1.05}
    books.charge(12, 7000, asked_wh=11_900)
    books.unplug()
    assert [(row.delivered_wh, row.cost) for row in books.ask("finished").finished] == [(11_900, 1.75)]


def test_case_52_a_restart_changes_no_cost():
    books = Books(TariffSettings(0.3))
    books.charge(60, 10_000)
    books.restart()
    books.charge(60, 10_000)
    books.unplug()
    (row,) = books.ask("finished").finished
    assert (row.cost, row.cost_at_once, books.charges()[0].estimated_wh) == (6, 6, 0)


def test_energy_across_a_gap_is_spread_over_it_and_marked():
    books = Books(NIGHT, "2027-01-11T00:30")
    books.charge(30, 4000)
    books.restart(after_s=7200)
    books.count_wh["r"] += 8000
    books.charge(1, 0)
    books.unplug()
    (charge,) = books.charges()
    assert (charge.cost, charge.estimated_wh) == (approx(0.2 + 0.4 + 2), 8000)


def test_a_charge_that_the_site_never_saw_is_priced_over_its_stay():
    books = Books(NIGHT, "2027-01-11T09:00")
    books.began_s["r"], books.count_wh["r"] = books.date_s - 8 * 3600, 6000
    books.unplug(ended_s=books.date_s - 6 * 3600, first_register_wh=100, last_register_wh=6100)
    (charge,) = books.charges()
    assert (charge.cost, charge.estimated_wh, charge.last_register_wh) == (approx(1.8), 6000, 6100)


def test_an_old_reading_and_a_pause_put_no_energy_into_the_wrong_price():
    books = Books(NIGHT, "2027-01-11T01:50")
    books.charge(9, 6000)
    books.wait(1)
    books.say(request=need(), measured={"id": "r", "wh": 900, "age_ms": 60_000})
    books.wait(60, lambda: books.say(request=need(), measured={"id": "r", "wh": 900, "age_ms": 9_000_000}))
    books.count_wh["r"] = 1000
    books.unplug()
    assert (books.charges()[0].cost, books.charges()[0].estimated_wh) == (approx(0.1), 0)


def test_a_new_tariff_applies_from_its_start_and_reprices_nothing():
    books = Books(TariffSettings(0.2, driver_price_per_kwh=0.5))
    books.charge(20, 6000)
    books.restart(tariff=TariffSettings(0.4))
    books.charge(20, 6000)
    books.unplug()
    books.restart(tariff=TariffSettings(9))
    assert (books.charges()[0].cost, books.charges()[0].price) == approx((0.4 + 0.8, 1 + 0.8))


def test_the_drivers_page_gets_the_operators_own_price():
    books = Books(TariffSettings(0.2, driver_price_per_kwh=0.5))
    books.charge(10, 6000, asked_wh=10_000)
    books.charge(1, 0, asked_wh=10_000)
    plan = books.driver.last["sites/x/plan"]
    assert (plan["cost_so_far"]["cp"], plan["cost_ahead"]["cp"]) == approx((0.5, 4.5))


def test_a_guessed_price_is_marked_until_the_feed_gives_it_and_a_given_one_stands():
    books = Books(TariffSettings(0.1, feed=FEED))
    books.charge(20, 6000)
    books.unplug()
    assert (books.charges()[0].cost, books.charges()[0].is_price_guessed) == (approx(0.2), True)
    for spot in (0.3, 0.7):
        rates(books, (0, 60, spot))
        assert (books.charges()[0].cost, books.charges()[0].is_price_guessed) == (approx(0.8), False)


def test_a_price_may_change_within_a_quarter():
    books = Books(TariffSettings(periods=(PricePeriod("00:10", "01:00", 1),), feed=FEED))
    rates(books, (0, 4, 0.1), (4, 60, 0.2))
    books.charge(12, 6000)
    books.unplug()
    assert books.charges()[0].cost == approx(0.4 * 0.1 + 0.6 * 0.2 + 0.2 * 1.2)


@pytest.mark.parametrize(("at_feed", "export"), [(False, -0.01), (True, 0.09)])
def test_cars_share_the_surplus_once_at_its_export_price(at_feed, export):
    books = Books(TariffSettings(0.3, feed=FEED, export_per_kwh=-0.01, export_at_feed_price=at_feed), meters=(METER,))
    rates(books, (0, 120, 0.1))
    books.grid_w = 8000 - 4000
    books.began_s["unseen"], books.count_wh["unseen"] = books.date_s, 4000
    books.charge(60, 4000)
    books.unplug()
    books.unplug("unseen", device="other")
    books.wait(1)
    assert [charge.cost for charge in books.charges()] == approx([2 * export + 2 * 0.4] * 2)


def test_the_sun_counts_through_a_short_silence_of_the_meter():
    books = Books(TariffSettings(0.3, export_per_kwh=0.1), meters=(METER,))
    books.grid_w = -8000
    books.wait(16)
    books.grid_w = None
    books.charge(28, 6000)
    books.unplug()
    books.grid_w = -8000
    books.wait(17)
    assert books.charges()[0].cost == approx(0.28)


@pytest.mark.parametrize(("day", "price"), [("01-11", 0.5), ("03-31", 0.5), ("04-01", 0.2), ("11-01", 0.5)])
def test_a_season_may_span_the_new_year(day, price):
    winter = PricePeriod("00:00", "24:00", 0.5, season=("11-01", "03-31"))
    assert TariffSettings(0.2, (winter,)).price_at(datetime.fromisoformat(f"2027-{day}T12:00"), 0) == price


@pytest.mark.parametrize("day", ["31.03.", "13-01", "02-30", "3-1"])
def test_a_season_that_cannot_be_read_is_refused(day):
    with pytest.raises(InputError, match="season: expected its first and last day as month-day"):
        PricePeriod("00:00", "24:00", 0.5, season=("11-01", day))


def test_a_board_that_loses_progress_is_billed_what_it_finally_counts():
    books = Books(NIGHT, "2027-01-11T01:57")
    for seq, remaining_wh in enumerate((20_000, 19_000, 19_500, 18_000, 0), 1):
        books.driver.say("board", report(seq, 10_000, request=need(remaining_wh=remaining_wh)), books.now_ms)
        books.wait(1)
    assert (books.charges()[0].delivered_wh, books.charges()[0].cost) == (20_000, approx(0.2 + 9))


def test_a_charge_whose_record_never_comes_is_billed_as_incomplete_until_it_does():
    books = Books(TariffSettings(0.5))
    books.charge(10, 6000)
    books.wait(12, lambda: books.say(request=None))
    assert [(c.tag, c.cost, c.is_incomplete) for c in books.charges()] == [("A", approx(0.5), True)]
    books.count_wh["r"] += 200
    books.unplug()
    assert [(c.tag, c.cost, c.is_incomplete) for c in books.charges()] == [("A", approx(0.6), False)]
    assert sum(quarter.devices_wh for quarter in books.ask("quarters").quarters) == approx(1200)
