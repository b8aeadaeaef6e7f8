"""Peaks, billing periods, the log of dimmings, and what is kept. The numbered cases are from the field."""

import json
import logging
import sqlite3
from contextlib import closing

import pytest
from pytest import approx

from aggregator_service.settings.meters import CapSignal
from aggregator_service.settings.tariff import DemandStep, TariffSettings
from aggregator_service.storage import schema
from aggregator_service.storage.store import Store, StoreError
from aggregator_service.tariffs.demand import peak_terms
from tests.support.books import METER, Books, date_s

DEMAND = TariffSettings(0.3, demand_charge_per_kw=10)


def metered(books, *minutes_and_kw):
    for minutes, kw in minutes_and_kw:
        books.grid_w = kw and 1000 * kw
        books.wait(minutes)
    return books


def test_the_peak_is_the_mean_of_a_window_of_the_clock():
    books = metered(Books(DEMAND, meters=(METER,)), (10, 0), (10, 12), (20, 0))
    assert (books.month().peak_w, books.month().demand_charge) == (4400, 44)  # the rise is seen half a minute early


@pytest.mark.parametrize("fault", [(20, None), (1, 655), (2, -655)])
def test_case_54_a_silent_meter_and_an_absurd_reading_are_no_peak(fault):
    books = metered(Books(DEMAND, meters=(METER,)), (30, 5), fault, (40, 5))
    assert (books.month().peak_w, books.month().unmetered_quarters) == (5000, int(fault[1] is None))
    assert books.driver.site.forecaster.forecast(books.now_ms).peak_kw == approx(5)


def test_a_closed_month_keeps_its_peak_and_its_terms():
    books = metered(Books(DEMAND, "2027-01-31T23:30", meters=(METER,)), (15, 9), (45, 1))
    books.restart(tariff=TariffSettings(0.3, demand_charge_per_kw=99, least_peak_kw=2.5, billing_day=15))
    january, february = books.month("2027-01"), books.month()
    assert (january.is_closed, january.demand_charge) == (True, approx(10 * (9 - 4 / 15), abs=0.001))
    assert (february.peak_w, february.billed_peak_w, february.demand_charge) == (1000, 2500, 247.5)
    assert (january.to_s, february.from_s, february.to_s) == (date_s("2027-02-01T00:00"),) * 2 + (
        date_s("2027-03-15T00:00"),
    )


@pytest.mark.parametrize(
    ("day", "name", "first"), [(15, "2027-01", "01-15"), (31, "2027-01", "01-31"), (10, "2027-02", "02-10")]
)
def test_a_billing_period_may_start_on_another_day(day, name, first):
    books = Books(TariffSettings(0.3, billing_day=day), "2027-02-12T00:00", timezone="Europe/Oslo")
    books.charge(1, 6000)
    books.unplug()
    assert (books.month().name, books.month().from_s) == (name, date_s(f"2027-{first}T00:00") - 3600)
    assert (len(books.charges(month=name)), books.ask("months").months) == (1, [name])


def test_norways_step_goes_by_three_hours_on_different_days():
    steps = (DemandStep(5, 200), DemandStep(10, 320), DemandStep(15, 470))
    books = Books(tariff := TariffSettings(demand_steps=steps, demand_minutes=60, demand_days=3), meters=(METER,))
    for hours, kw in ((2, 12), (1, 6), (1, 3)):
        metered(books, (60 * hours + 1, kw)).restart(after_s=86_400 - 3600 * hours - 60)
    assert (books.month().peak_w, books.month().demand_charge) == (7000, 320)
    assert peak_terms(tariff, [12, 6, 3], 3) == (approx(9.7), 30)


def test_the_least_billed_peak_is_free_to_use():
    assert peak_terms(TariffSettings(demand_charge_per_kw=4, least_peak_kw=2.5), [1], 1) == (2.5, 4)


def test_drivers_share_only_the_demand_charge_that_charging_added():
    books = Books(TariffSettings(0.3, demand_charge_per_kw=10, demand_share="by_peak"), meters=(METER,))
    metered(books, (15, 8)).grid_w = 11_000
    books.charge(30, 6000)
    books.unplug()
    metered(books, (16, 5))
    assert (books.month().demand_charge, books.month().added_demand_charge) == approx((110, 29), abs=0.1)
    assert books.charges(month="2027-01")[0].peak_wh == 1500


def test_a_dimming_is_logged_with_the_measured_draw():
    signal = CapSignal(topic="dim", dimmed_kw=4.2, silent_kw=50, max_age_seconds=3600)
    books = metered(Books(DEMAND, meters=(METER,), cap_signal=signal), (5, 11))
    books.hear("dim", b"on")
    metered(books, (1, 11), (14, 4))
    books.hear("dim", b"off")
    books.wait(5)
    books.restart()
    rows = books.ask("dimmings").dimmings[::-1]
    assert [(row.to_s - row.from_s, row.limit_w, row.first_w) for row in rows] == [
        (600, 4200, 11_000),
        (300, 4200, 4000),
    ]
    assert (rows[0].last_w, rows[1].highest_w, rows[1].over_s) == (4000, 4000, 0)
    assert 60 <= rows[0].over_s <= 120


def test_old_months_are_dropped_with_a_warning_but_not_by_a_jump_of_the_clock(caplog):
    books = Books(DEMAND, keep_years=1)
    books.charge(1, 6000)
    books.unplug()
    books.restart(after_s=20 * 365 * 86_400)
    books.restart(after_s=-20 * 365 * 86_400)
    for _ in range(12):
        books.restart(after_s=30.5 * 86_400)
        assert len(books.charges()) == 1
    with caplog.at_level(logging.WARNING):
        books.restart(after_s=30.5 * 86_400)
    assert (books.charges(), books.ask("months").kept_from_s) == ([], date_s("2027-02-01T00:00"))
    assert "drops its accounts from before 2027-02" in caplog.text


def test_case_55_a_card_is_found_in_any_spelling_and_erased_from_the_disk(tmp_path):
    books = Books(DEMAND, store=Store(tmp_path / "x.db"))
    for id, tag in (("a", "04A1B2C3"), ("b", "04a1b2c3"), ("c", "other")):
        books.charge(2, 6000, id, tag)
        if id == "a":
            assert "plugged in" in order(books, do="erase", tag=tag.lower())["reason"]
        books.unplug(id, tag)
    assert len(books.charges(tag="04a1B2C3")) == 2
    assert order(books, do="erase", tag="04A1b2c3")["ok"]
    assert [(charge.tag, charge.cost) for charge in books.charges()] == [("", 0.06), ("", 0.06), ("other", 0.06)]
    assert not any(b"04a1b2c3" in file.read_bytes().lower() for file in tmp_path.iterdir())


def test_erasing_a_card_for_a_time_leaves_the_charges_of_its_next_holder():
    books = Books(DEMAND)
    for id in "ab":
        books.charge(2, 6000, id, "card")
        books.unplug(id, "card")
    passed_s = max(charge.asked_s for charge in books.charges())
    books.charge(2, 6000, "c", "card")
    assert not order(books, do="erase", tag="card", dry_run=True)["ok"]
    assert order(books, do="erase", tag="card", from_s=passed_s, to_s=passed_s + 1, dry_run=True)["ok"]
    assert order(books, do="erase", tag="card", to_s=passed_s)["ok"]
    assert [charge.tag for charge in sorted(books.charges(), key=lambda charge: charge.asked_s)] == ["", "card"]


def order(books, **command):
    return books.driver.say("op", command, books.now_ms, "command")["devices/op/answer/x"]


def test_a_months_charges_come_in_pages_each_once(monkeypatch):
    monkeypatch.setattr("aggregator_service.accounts.site_accounts.PAGE_CHARGES", 2)
    books, found, answer = Books(DEMAND), [], None
    for id in "abcde":
        books.charge(id == "c", 6000, id)
        books.unplug(id)
    while answer is None or answer.next:
        answer = books.ask("charges", month="2027-01", before=answer.next if answer else 2**62)
        found += [charge.request for charge in answer.charges]
    assert found == list("edcba")


def test_a_migration_that_is_cut_short_loses_nothing(tmp_path, monkeypatch):
    row = {"device": "d", "name": "", "request": "r", "outcome": "finished", "tag": "bo", "cost": 1.5}
    row |= dict.fromkeys(("energy_wh", "delivered_wh", "remaining_wh"), 5000)
    row |= dict.fromkeys(("asked_s", "deadline_s", "ended_s"), date_s("2026-12-24T12:00"))
    with closing(sqlite3.connect(tmp_path / "x.db")) as db:
        db.executescript(
            f"{schema._STEPS[0]} INSERT INTO finished VALUES (1, '{json.dumps(row)}'); PRAGMA user_version = 1;"
        )
    with monkeypatch.context() as patch, pytest.raises(StoreError):
        patch.setattr(schema, "card_of", lambda tag: 1 / 0)
        Store(tmp_path / "x.db")
    books = Books(DEMAND, store=Store(tmp_path / "x.db"))
    assert [(charge.cost, charge.price) for charge in books.charges(month="2026-12", tag="BO")] == [(1.5, 1.5)]
