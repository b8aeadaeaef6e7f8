"""Tariffs, prices, other load, sun and a fuse, laid over imported records."""

from datetime import UTC, datetime, timedelta

import pytest

from sim_devices.scenarios.scenario import load_scenario

HOURS = [datetime(2025, 3, 14) + timedelta(hours=hour) for hour in range(48)]


@pytest.fixture
def site(cli, tmp_path):
    (tmp_path / "r.csv").write_text("Start,End,kWh\n2025-03-14 19:05,2025-03-15 07:35,12.5\n")

    def imported(flag, text, *more, status=0):
        (tmp_path / "f").write_text(text)
        said = cli("import", "r.csv", "-o", "s.json", "--timezone", "Europe/Berlin", flag, "f", *more, status=status)
        return said.stderr if status else load_scenario(tmp_path / "s.json").sites[0]

    return imported


def lines(header, row, hours=HOURS):
    return "\n".join([header, *(row(at, at.hour) for at in hours)]) + "\n"


def utc(at):
    return (at - timedelta(hours=1)).replace(tzinfo=UTC)


PRICES = {
    "utc": lines("start_utc,eur_per_mwh", lambda at, n: f"{utc(at):%Y-%m-%dT%H:%M:%SZ},{10 * n - 20}"),
    "span": lines(
        '"MTU (CET/CEST)","Day-ahead Price [EUR/MWh]","Currency"',
        lambda at, n: f'"{at:%d.%m.%Y %H:%M} - {at + timedelta(hours=1):%d.%m.%Y %H:%M}","{10 * n - 20}.00","EUR"',
    ),
    "apart": lines("Börsenpreise\n\nDatum;Von;Preis\n;;ct/kWh", lambda at, n: f"{at:%d.%m.%Y;%H:%M};{n - 2},0"),
    "no header": lines("", lambda at, n: f"{utc(at).timestamp():.0f}\t{(n - 2) / 100}")[1:],
    "another year, newest first": lines(
        "Time,Price", lambda at, n: f"{at - timedelta(364)},{(n - 2) / 100}", HOURS[::-1]
    ),
    "brackets": lines("Time,EUR/MWh", lambda at, n: f"{at},{f'(€{20 - 10 * n})' if n < 2 else f'€{10 * n - 20}'}"),
    "units in the cells": lines("Zeit;Preis", lambda at, n: f"{at};{abs(n - 2)},0{'-' * (n < 2)} ct/kWh"),
    "one day": lines("Time,NOK/kWh", lambda at, n: f"{at},{(n - 2) / 100}", HOURS[:24]),
}


@pytest.mark.parametrize("layout", PRICES)
def test_the_same_prices_however_they_are_written(site, layout):
    prices = site("--prices", PRICES[layout], "--price-per-kwh", 0.1).price_per_kwh
    assert prices == pytest.approx([0.08 + slot // 2 % 24 / 100 for slot in range(96)])


@pytest.mark.parametrize(
    ("header", "value"),
    [
        ("Time,Power (W)", lambda n: 4000 * (n % 2)),
        ("Time,Power", lambda n: f"{4000 * (n % 2)} W"),
        ("Time,kWh", lambda n: n % 2),
        ("Time,Meter kWh", lambda n: 900 + n // 2),
    ],
)
def test_load_as_power_as_energy_and_as_a_register(site, header, value):
    quarters = [f"{HOURS[0] + timedelta(minutes=15 * n)},{value(n)}" for n in range(193)]
    text = "\n".join([header, *quarters])
    assert (site("--other-load", text).other_kw, site("--solar", text).other_kw) == (2, -2)


def test_a_tariff_and_a_fuse(site):
    tariff = "price_per_kwh = 0.3\ntax_percent = 10\ndemand_charge_per_kw = 15.22\n"
    tariff += 'periods = [{ from = "22:00", to = "06:00", price_per_kwh = 0.1 }]'
    for text in (tariff, f'format = 1\n[[sites]]\nid = "x"\ncap_kw = 1\n[sites.tariff]\n{tariff}'):
        got = site("--tariff", text, "--fuse-a", 25)
        assert (got.price_at(43), got.price_at(44), got.cap_kw, got.circuits[0].max_a) == (0.33, 0.11, 17.25, 25)
        assert got.demand_charge_per_kw == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize(
    ("text", "advice", "flags"),
    [
        (lines("Time,Price", lambda at, n: f"{at},25"), "--unit prices", ["--unit", "prices=ct"]),
        (lines("Time,NO1,NO2", lambda at, n: f"{at},0.1,0.25"), "--map prices", ["--map", "prices=NO2"]),
    ],
    ids=["unit", "column"],
)
def test_what_is_in_doubt_is_refused_with_advice_that_works(site, text, advice, flags):
    assert advice in site("--prices", text, status=2)
    assert site("--prices", text, *flags).price_per_kwh == 0.25


@pytest.mark.parametrize(
    ("text", "cause"),
    [("", "no row"), ("a,b\n1,2\n", "no row"), (lines("t,kw", lambda at, n: f"{at},1", HOURS[:3]), "whole day")],
    ids=range(3),
)
def test_a_hopeless_file_is_named(site, text, cause):
    assert cause in (said := site("--solar", text, status=2)) and "f: " in said


def test_an_empty_tariff_and_mixed_units_are_refused(site):
    assert "it is empty" in site("--tariff", "", status=2)
    mixed = lines("Time,Power", lambda at, n: f"{at},{n} {'kW' if n % 2 else 'W'}")
    assert "mixes the units kw, w" in site("--other-load", mixed, status=2)
