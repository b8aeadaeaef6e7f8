"""The scenarios and the schedule that each release wrote."""

import csv

import gridhop
from tests.release.releases import SECOND


def values(records, *names):
    return [tuple(getattr(record, name) for name in names) for record in records]


def rows(path):
    with path.open(encoding="utf-8", newline="") as file:
        return list(csv.reader(file))


def test_a_scenario_opens_whole(stored):
    scenario = gridhop.load_scenario(stored / "scenario.json")
    assert (scenario.slot_minutes, scenario.slots, scenario.start) == (30, 6, "2025-03-01T08:00:00+01:00")
    assert values(scenario.sites, "id", "cap_kw") == [("yard", (11, 11, 7.4, 7.4, 11, 11)), ("garasje ø", 22)]
    assert values(scenario.routes, "origin", "to", "slots", "kwh") == [("yard", "garasje ø", 1, 0.5)]
    assert values(scenario.requests, "id", "site", "arrival", "deadline", "departure", "energy_kwh", "modes_kw") == [
        ("freezer", "yard", 0, 3, 5, 16.5, (7.4, 11)),
        ("taxi, 7", "yard", 1, 3, None, 20, (22,)),
    ]
    assert values(scenario.requests, "criticality", "mobile", "initial_kwh") == [(2.5, False, 0), (1.8, True, 8)]


def test_a_scenario_with_circuits_and_prices_opens_whole():
    scenario = gridhop.load_scenario(SECOND / "priced-scenario.json")
    assert scenario.worth_per_kwh == 2
    assert values(scenario.sites, "volts", "other_kw", "price_per_kwh", "export_per_kwh", "demand_charge_per_kw") == [
        (240, (4, -3, 1), (0.3, 0.1, -0.05), 0.04, 0.5)
    ]
    assert values(scenario.sites[0].circuits, "id", "max_a", "parent") == [("main", 32, None), ("bay", 16, "main")]
    assert values(scenario.requests, "circuit", "phases", "amps_per_kw", "full_kwh", "tag") == [
        ("bay", (2,), 5, 7, "ANNA")
    ]


def test_the_papers_policy_writes_the_schedule_that_it_wrote_with_any_new_columns_last(cli, stored, tmp_path):
    cli("simulate", stored / "scenario.json", "--policy", "paper", "--schedule", "today.csv")
    released = rows(stored / "schedule.csv")
    assert [row[: len(released[0])] for row in rows(tmp_path / "today.csv")] == released
