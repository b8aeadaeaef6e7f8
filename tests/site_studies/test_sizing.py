import random
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

import gridhop
from aggregator_service.scheduling.policies import POLICIES
from sim_devices.scenarios.scenario import load_scenario, save_scenario
from site_studies.sizing.lateness import Lateness, each_site, with_cap
from site_studies.sizing.search import smallest_kw
from site_studies.sizing.site_supply import site_supply
from tests.support.builders import request, scenario, scenarios

DC = Path(__file__).parent / "exports" / "dc-fast-one-charger.csv"
MODES_KW = list(range(1, 12))


@given(scenarios(max_slots=30), st.sampled_from([2, 5, 7.4, 12]), st.sampled_from(list(POLICIES)))
def test_passing_over_periods_changes_no_figure(case, cap_kw, policy):
    for part in (case, *each_site(case)):
        capped = with_cap(part, cap_kw)
        if policy != "lookahead" or len(part.sites) > 1 or gridhop.simulate(capped, "least-laxity").late_kwh == 0:
            found_kwh = Lateness(part).late_kwh(capped, POLICIES[policy])
            assert found_kwh == pytest.approx(gridhop.simulate(capped, policy).late_kwh, abs=1e-5)


@given(st.integers(1, 300), st.none() | st.integers(1, 400))
def test_the_search_finds_the_smallest_from_any_guess(least, guess):
    found = smallest_kw(lambda kw: kw >= least, 250, 1, guess)
    assert found is None if least > 250 else least <= found <= max(least, 1.011 * least)


def commuters(site, cars, days=30, **more):
    rng, requests = random.Random(cars), []
    for day, car in ((day, car) for day in range(days) for car in range(cars)):
        arrival, hours = 24 * day + rng.randint(7, 9), 3 if car == 0 else 9
        terms = {
            "arrival": arrival,
            "deadline": arrival + hours,
            "energy_kwh": rng.randint(8, 20),
            "modes_kw": MODES_KW,
        }
        requests.append(request(f"{site}-{day}-{car}", site=site, **terms, **more))
    return requests


def test_each_site_gets_its_own_answer_and_it_holds_in_a_whole_replay(cli, tmp_path):
    prices = [0.4 if hour % 24 < 12 else 0.1 for hour in range(24 * 31)]
    sites = [{"id": "<b>big", "cap_kw": 50, "price_per_kwh": prices}, {"id": "small", "cap_kw": 50}]
    case = scenario(*commuters("<b>big", 8), *commuters("small", 2), sites=sites, routes=[], slots=24 * 31)
    save_scenario(case, tmp_path / "s.json")
    answers = cli("compare", "s.json", "--sweep", "--no-bound", "--policy", "equal-share", "-o", "r.html", "--json")[
        "sweep"
    ]["sites"]
    for part in each_site(case):
        answer = answers[part.sites[0].id]
        ours, equal, unmanaged = (answer[key] for key in ("gridhop", "equal_share", "unmanaged"))
        assert ours["kw"] <= min(equal["kw"], answer["nothing_stated"]["kw"]) <= unmanaged["kw"]
        for policy, need in (("lookahead", ours), ("equal-share", equal)):
            result = gridhop.simulate(with_cap(part, need["kw"]), policy)
            assert need["on_time"] == pytest.approx(1 - result.late_kwh / result.energy_kwh) and need["on_time"] >= 0.99
            assert 0.69 * need["fuse_a"] >= need["kw"]
    big, small = answers["<b>big"], answers["small"]
    assert (
        small["gridhop"]["kw"] < big["gridhop"]["kw"] < big["equal_share"]["kw"]
        and small["gridhop"]["yearly_bill"] is None
    )
    assert big["unmanaged"]["yearly_bill"] == pytest.approx(big["energy_kwh"] * 0.4 * 365.25 / 30, rel=0.01)
    assert big["gridhop"]["yearly_bill"] < 0.8 * big["unmanaged"]["yearly_bill"]
    report = (tmp_path / "r.html").read_text()
    assert report.index("&lt;b&gt;big needs") < report.index("state their departure truly") < report.index("<table>")
    assert "its median and its highest energy" in report


def test_cars_on_one_phase_need_a_larger_fuse():
    def fuse_a(phases):
        sites = [{"id": "x", "cap_kw": 50, "circuits": [{"id": "main", "max_a": 63}]}]
        case = scenario(*commuters("x", 3, days=3, phases=phases), sites=sites, routes=[], slots=96)
        return site_supply(case, 0.99).gridhop.fuse_a

    assert fuse_a([1]) >= 2.5 * fuse_a([1, 2, 3])


def test_one_dc_charger_needs_no_more_than_it_ever_gave(cli, tmp_path):
    notices = " ".join(cli("import", DC, "-o", "s.json", "--json")["notices"])
    assert "would distort" in notices and "too coarse" in notices
    sweep = cli("compare", "s.json", "--sweep", "--policy", "lookahead", "--json")["sweep"]
    assert 44 <= sweep["policies"]["lookahead"]["smallest_cap_kw"] <= 50
    assert 44 <= sweep["sites"]["s0"]["gridhop"]["kw"] <= 50
    cli("import", DC, "-o", "s.json", "--fold")
    folded = load_scenario(tmp_path / "s.json")
    assert (folded.slot_minutes, max(r.modes_kw[-1] for r in folded.requests)) == (30, 150)
