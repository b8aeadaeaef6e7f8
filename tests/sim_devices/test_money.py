"""Scenarios with prices, and cars that leave early or fill up."""

import csv

import pytest
from hypothesis import given
from hypothesis import strategies as st
from msgspec.structs import replace

import gridhop
from aggregator_service.scheduling.policies import POLICIES
from sim_devices.scenarios.schedule import Row
from sim_devices.scenarios.score import score
from site_studies.solver.bound import least_net_cost
from tests.support.builders import priced_scenarios, request, scenario
from tests.support.tools import reference

AMPERES_KW = [round(0.23 * amps, 2) for amps in range(6, 33)]
FILES = ("stated", "tariff", "tariff-stated", "phases", "day-ahead", "solar")


def yard(*requests, slots=24, worth_per_kwh=None, **site):
    sites = [{"id": "x", "cap_kw": 22} | site]
    return scenario(*requests, sites=sites, routes=[], slots=slots, worth_per_kwh=worth_per_kwh)


def loads_kw(case):
    rows = gridhop.simulate(case).schedule
    return [sum(row.kw for row in rows if row.slot == slot) for slot in range(case.slots)]


def test_the_figures_of_a_schedule_worked_by_hand():
    requests = request("a", energy_kwh=20, full_kwh=7), request("b", energy_kwh=12), request("c", departure=1)
    site = {"other_kw": [-3, 2, 4, 0], "price_per_kwh": [1, 2, 3, 4], "export_per_kwh": 0.5, "demand_charge_per_kw": 10}
    rows = [Row(0, "a", "x", 5), Row(1, "b", "x", 5), Row(2, "a", "x", 5)]
    result = score(yard(*requests, slots=4, worth_per_kwh=2, **site), rows)
    assert result.cost == (3 * 0.5 + 2 * 1) + 5 * 2 + 2 * 3 + 10 * (7 - 4)
    assert (result.missing_kwh, result.under_half, result.empty, result.pauses) == (12, 2, 1, 1)
    assert result.net_cost == result.cost + 24


def test_equal_share_raises_in_turn_the_least_served_first():
    cars = [gridhop.Waiting(id, left, 20, 4, (2, 3, 4, 5)) for id, left in (("a", 10), ("b", 20), ("c", 15))]
    assert POLICIES["equal-share"].plan(gridhop.Snapshot(10, 1, cars)) == {"b": 4, "c": 3, "a": 3}
    assert POLICIES["equal-share"].plan(gridhop.Snapshot(5, 1, cars)) == {"b": 3, "c": 2}


@given(priced_scenarios())
def test_no_policy_breaks_a_rule_or_beats_the_bound(case):
    case = replace(case, routes=())
    assert least_net_cost(case) <= min(gridhop.simulate(case, policy).net_cost for policy in POLICIES) + 2e-3


@given(priced_scenarios(), st.integers(1, 6))
def test_no_policy_sees_a_departure_a_full_battery_or_later_other_load(case, now):
    for policy in ("lookahead", "equal-share", "least-laxity"):
        known = [row for row in gridhop.simulate(case, policy).schedule if row.slot < now]

        def blinded(each, known=known):
            most_kwh = sum(row.kw for row in known if row.request == each.id) * case.slot_hours
            full_kwh = None if most_kwh < each.need_kwh - 1e-3 else each.full_kwh
            return replace(each, departure=None if (each.departure or 0) >= now else each.departure, full_kwh=full_kwh)

        others_kw = [
            tuple(site.other_at(slot) if slot < now else 9.0 for slot in range(case.slots)) for site in case.sites
        ]
        sites = tuple(
            replace(site, other_kw=kw) if site.other_kw else site
            for site, kw in zip(case.sites, others_kw, strict=True)
        )
        blind = replace(case, requests=tuple(map(blinded, case.requests)), sites=sites)
        assert sorted(row for row in gridhop.simulate(blind, policy).schedule if row.slot < now) == sorted(known)


def test_the_worked_example_in_the_manual():
    cars = (
        request("taxi", deadline=2, energy_kwh=10, modes_kw=[5, 10]),
        request("van", deadline=4, energy_kwh=20, modes_kw=[5, 10]),
    )
    case = yard(*cars, slots=4, cap_kw=10, price_per_kwh=[0.4, 0.1, 0.3, 0.1], worth_per_kwh=1)
    result = gridhop.simulate(case)
    assert [(row.slot, row.request, row.kw) for row in sorted(result.schedule)] == [
        (0, "taxi", 5),
        (0, "van", 5),
        (1, "taxi", 5),
        (1, "van", 5),
        (3, "van", 10),
    ]
    assert (result.missing_kwh, result.cost, gridhop.simulate(case, "equal-share").cost) == (0, 6, 8)


def test_case_22_a_billed_peak_spreads_the_night_and_one_already_paid_is_free():
    car = request(arrival=1, deadline=13, energy_kwh=30, modes_kw=AMPERES_KW)
    spread = loads_kw(yard(car, price_per_kwh=0.3, demand_charge_per_kw=4))
    assert max(spread) < 2.8 and sum(spread[:13]) >= 30
    assert loads_kw(yard(car, price_per_kwh=0.3, demand_charge_per_kw=4, other_kw=[7] + [0] * 23))[1] == 6.9


def test_cars_that_run_on_through_a_cloud_do_not_take_the_power_of_one_with_no_time_to_spare():
    patient = [request(f"p{n}", deadline=20, energy_kwh=30, modes_kw=AMPERES_KW) for n in range(4)]
    hurried = request("hurried", arrival=1, deadline=3, departure=3, energy_kwh=14.5, modes_kw=AMPERES_KW)
    other_kw = [-8, -7.5, -7.5] + [-20] * 21
    case = yard(*patient, hurried, cap_kw=40, other_kw=other_kw, price_per_kwh=0.3, worth_per_kwh=0.6)
    assert gridhop.simulate(case).missing_kwh == 0


def test_a_deadline_is_met_at_any_price_unless_the_price_exceeds_a_stated_worth():
    car = request(deadline=2, departure=2, energy_kwh=10)
    assert gridhop.simulate(yard(car, slots=2, price_per_kwh=[0.1, 900], demand_charge_per_kw=900)).missing_kwh == 0
    assert gridhop.simulate(yard(car, slots=2, price_per_kwh=[0.1, 900], worth_per_kwh=1)).missing_kwh == 5


def test_case_26_a_guest_that_leaves_early_has_a_useful_amount():
    guest = request(deadline=8, departure=2, energy_kwh=60, modes_kw=[4.2, 22])
    result = gridhop.simulate(yard(guest, price_per_kwh=[0.4] * 4 + [0.1] * 20))
    assert 60 - result.missing_kwh >= 30


def test_a_site_learns_whether_its_drivers_leave_early():
    def dear_kwh(stays):
        days = [
            request(f"r{day}", arrival=24 * day, deadline=24 * day + 10, departure=24 * day + stays, energy_kwh=10)
            for day in range(80)
        ]
        case = yard(*days, slots=24 * 80, price_per_kwh=([0.3] * 8 + [0.2] * 16) * 80, worth_per_kwh=1)
        return sum(row.kw for row in gridhop.simulate(case).schedule if 24 * 79 <= row.slot < 24 * 79 + 8)

    assert (dear_kwh(stays=10), dear_kwh(stays=5)) == (0, 10)


def test_a_site_learns_which_of_its_drivers_leaves_early():
    def last_dear_kwh(tags):
        days = [
            request(f"{n}-{day}", arrival=24 * day, deadline=24 * day + 10, departure=24 * day + stays, energy_kwh=10)
            | {"tag": tag}
            for day in range(30)
            for n, (tag, stays) in enumerate(zip(tags, (5, 10), strict=True))
        ]
        case = yard(*days, slots=24 * 30, price_per_kwh=([0.5] * 8 + [0.1] * 16) * 30, worth_per_kwh=1)
        rows = [row for row in gridhop.simulate(case).schedule if 24 * 29 <= row.slot < 24 * 29 + 8]
        return [sum(row.kw for row in rows if row.request == f"{n}-29") for n in range(2)]

    hasty, punctual = last_dear_kwh(("hasty", "punctual"))
    assert hasty == 10 and punctual <= 5
    assert len(set(last_dear_kwh(("", "")))) == 1


def test_real_sites_against_an_independent_implementation():
    with reference("sites/reference.csv").open() as file:
        known = {(row["scenario"], row["policy"]): row for row in csv.DictReader(file)}
    gains = []
    for name in FILES:
        case = gridhop.load_scenario(reference(f"sites/{name}.json"))
        ours, equal = gridhop.simulate(case), gridhop.simulate(case, "equal-share")
        for figure in ("net_cost", "under_half", "empty", "pauses"):
            assert getattr(equal, figure) == pytest.approx(float(known[name, "equal-share"][figure]), rel=0.02)
        gains.append((equal.net_cost - ours.net_cost) / (equal.net_cost - float(known[name, "bound"]["net_cost"])))
        assert ours.empty == 0 and ours.pauses <= ours.requests
        assert ours.under_half <= equal.under_half + 0.02 * ours.requests
    assert min(gains) > 0 and sum(gains) / len(gains) >= 0.7
    assert least_net_cost(case) == pytest.approx(float(known[name, "bound"]["net_cost"]), abs=0.1)
