"""Scenarios in which drivers state nothing: the file, and what replays hide from policies, and the commands."""

import csv
import json
import random

import pytest
from msgspec.structs import replace

from aggregator_service.errors import InputError
from aggregator_service.scheduling.policies import POLICIES
from sim_devices.replay.offline import replay
from sim_devices.scenarios.scenario import load_scenario, parse_scenario, save_scenario, scenario_text
from sim_devices.scenarios.score import score
from site_studies.sizing.common_cap import unmanaged_peak_kw
from tests.support.builders import request, scenario, scenario_data
from tests.support.probe import Probe
from tests.support.tools import REFERENCE

RULE = "a request has both `deadline` and `energy_kwh`, or neither and then both `departure` and `full_kwh`"


def silent(id="a", without=(), **changes):
    row = {"id": id, "site": "x", "arrival": 0, "modes_kw": [5], "departure": 3, "full_kwh": 7, **changes}
    return {key: value for key, value in row.items() if key not in without}


def test_a_request_without_deadline_and_energy_is_silent_and_is_saved_as_it_was_written():
    data = scenario_data(silent(), request("b"))
    loaded = parse_scenario(data)
    assert [(r.silent, r.deadline, r.energy_kwh) for r in loaded.requests] == [(True, 3, 7), (False, 2, 5)]
    assert json.loads(scenario_text(loaded)) == data == scenario_data(silent(), request("b"))


@pytest.mark.parametrize(
    ("row", "message"),
    [
        (silent(without=["departure"]), f"requests[1].departure: missing; {RULE}"),
        (silent(full_kwh=None), f"requests[1].full_kwh: missing; {RULE}"),
        (silent(deadline=2), f"requests[1]: missing field `energy_kwh`; {RULE}"),
        (silent(energy_kwh=2), f"requests[1]: missing field `deadline`; {RULE}"),
        (silent(departure="noon"), "requests[1].departure: expected"),
        (silent(departure=0), "requests[1].departure: 0 must be after the arrival"),
        (silent(full_kwh=-1), "requests[1].full_kwh: expected a number > 0"),
        (silent(dedline=2, energy_kwh=2), "requests[1].dedline: unknown key"),
        (silent(deadline=2, energy_kwh=2, silent=True), "requests[1].silent: `deadline` must equal `departure`"),
    ],
)
def test_a_faulty_silent_request_is_refused_by_its_own_key(row, message):
    with pytest.raises(InputError) as caught:
        scenario(request("first"), row)
    assert message in str(caught.value)


def test_a_silent_car_is_late_by_what_it_lacks_at_its_departure_and_stops_when_full():
    case = scenario(silent("short", departure=1), silent("long", site="y", departure=4))
    schedule = replay(case, POLICIES["equal-share"])
    result = score(case, schedule)
    assert (result.late_kwh, result.missing_kwh, result.on_time) == (2, 2, 1)
    assert [row.slot for row in schedule if row.request == "long"] == [0, 1]


def crowded_site(truth_seed, slot_minutes, is_priced):
    """Mobile cars at a small site beside a large one. The truths differ by seed, but none shows before slot 8."""
    rng, hours = random.Random(truth_seed), slot_minutes / 60
    cars = [
        silent(f"r{n}", arrival=n // 2, modes_kw=[2, 5], mobile=True, initial_kwh=5, tag=f"card{n % 3}")
        | {"departure": rng.randint(8, 30), "full_kwh": round(rng.uniform(41, 90) * hours, 3)}
        for n in range(12)
    ]
    prices = {"price_per_kwh": [0.4, 0.4, 0.1] * 10} if is_priced else {}
    sites = [{"id": "x", "cap_kw": 7, **prices}, {"id": "y", "cap_kw": 40}]
    return scenario(*cars, sites=sites, slots=30, slot_minutes=slot_minutes)


@pytest.mark.parametrize("is_priced", [False, True])
@pytest.mark.parametrize("slot_minutes", [30, 480])
@pytest.mark.parametrize("name", POLICIES)
def test_hidden_departures_and_energies_change_nothing_before_the_first_of_them(name, slot_minutes, is_priced):
    def seen_and_done(truth_seed):
        seen = []

        def plan(site):
            if site.slot < 8:
                coming = site.prospects and (list(site.prospects.coming_kw), list(site.prospects.coming_due_kwh))
                seen.append((list(site.requests), list(site.arrivals), coming))
            return POLICIES[name].plan(site)

        rows = replay(crowded_site(truth_seed, slot_minutes, is_priced), replace(POLICIES[name], plan=plan))
        return seen, [row for row in rows if row.slot < 8], rows

    first, second = seen_and_done(1), seen_and_done(2)
    assert first[:2] == second[:2]
    assert first[2] != second[2]


@pytest.mark.parametrize(("name", "slot_minutes"), [("lookahead", 30), ("paper", 480)])
def test_silent_cars_move_by_their_assumed_needs(name, slot_minutes):
    assert any(row.move_to and row.slot < 8 for row in replay(crowded_site(1, slot_minutes, False), POLICIES[name]))


def test_the_end_of_a_silent_charge_is_not_learnt_as_a_promise_kept():
    def learnt(first):
        curves = []

        def plan(site):
            curves.append((list(site.prospects.staying), list(site.prospects.taking)))
            return POLICIES["equal-share"].plan(site)

        replay(scenario(first, silent("b", arrival=2), worth_per_kwh=1), replace(POLICIES["equal-share"], plan=plan))
        return curves[0] != curves[-1]

    assert learnt(request(departure=1, energy_kwh=7))
    assert not learnt(silent(departure=1))


@pytest.mark.parametrize(("name", "slot_minutes"), [("equal-share", 30), ("lookahead", 30), ("paper", 480)])
def test_live_devices_report_no_energy_or_deadline_and_apply_the_offline_schedule(
    cli, broker, tmp_path, name, slot_minutes
):
    save_scenario(crowded_site(1, slot_minutes, False), tmp_path / "s.json")
    cli("simulate", "s.json", "--policy", name, "--schedule", "offline.csv")
    with Probe(broker.port, "#") as probe:
        cli("simulate", "s.json", "--policy", name, "--schedule", "live.csv", "--live", "--broker", broker.url)
        probe.sync()
        reported = [report["request"] for report in probe.seen("sites/x/report/r0") if "request" in report]
    assert reported and not any("energy_wh" in r or "due_ms" in r or r.get("remaining_wh") for r in reported)
    assert (tmp_path / "live.csv").read_text() == (tmp_path / "offline.csv").read_text()


def test_import_writes_silent_requests_with_their_cards_and_the_studies_say_so(cli, tmp_path):
    pytest.importorskip("highspy")
    rows = [f"2025-06-13 0{n}:00,2025-06-13 1{n}:00,{10 + n}.5,card{n % 2}" for n in range(4)]
    (tmp_path / "f.csv").write_text("\n".join(["start,end,kWh,RFID", *rows]))
    assert "4 cars show a card" in " ".join(cli("import", "f.csv", "-o", "s.json", "--silent", "--json")["notices"])
    written = json.loads((tmp_path / "s.json").read_text())["requests"]
    assert [(r["departure"], r["full_kwh"], r["tag"]) for r in written[:2]] == [
        (20, 10.5, "card0"),
        (22, 11.5, "card1"),
    ]
    assert not any(r.keys() & {"deadline", "energy_kwh", "silent"} for r in written)
    text = " ".join(cli("compare", "s.json", "--sweep", "--policy", "equal-share").stdout.split())
    assert "That is with drivers who state nothing." in text and "In 4 of 4 charges the driver states nothing" in text
    assert cli("solve", "s.json", "--json", "--seed-policy", "equal-share")["energy_kwh"] == 48
    assert "not allowed with" in cli("import", "f.csv", "-o", "s.json", "--silent", "--stated", status=2).stderr


def test_the_unmanaged_peak_counts_a_silent_car_at_its_top_mode_until_it_is_full():
    assert unmanaged_peak_kw(scenario(silent(modes_kw=[2, 11], full_kwh=1))) == 11


@pytest.mark.skipif(not (REFERENCE / "silent").is_dir(), reason="needs the reference scenarios")
def test_equal_share_and_the_bound_agree_with_an_independent_implementation():
    pytest.importorskip("highspy")
    from site_studies.solver.bound import least_net_cost

    with (REFERENCE / "silent" / "reference.csv").open() as file:
        expected = {row["policy"]: row for row in csv.DictReader(file) if row["scenario"] == "night-rate"}
    case = load_scenario(REFERENCE / "silent" / "night-rate.json")
    # The reference's equal-share lowers a car's mode in its last slot, which takes knowing when the car will be full.
    told = replace(case, requests=tuple(replace(each, silent=False) for each in case.requests))
    hidden, known = (score(each, replay(each, POLICIES["equal-share"])) for each in (case, told))
    for key in ("requests", "net_cost", "cost", "missing_kwh", "under_half", "empty", "pauses"):
        assert getattr(known, key) == pytest.approx(float(expected["equal-share"][key]), abs=0.1), key
    assert hidden.net_cost == pytest.approx(float(expected["equal-share"]["net_cost"]), rel=1e-3)
    assert least_net_cost(case) == pytest.approx(float(expected["bound"]["net_cost"]), abs=0.1)
