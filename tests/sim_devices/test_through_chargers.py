"""`gridhop simulate --chargers`: a whole installation in virtual time."""

import json
import math
import random
import tomllib

import pytest

import gridhop
from aggregator_service.settings.config import load_config
from device_bridges.ocpp.switch import Switch
from sim_devices.chargers.profiles import Profiles
from sim_devices.replay.chargers.bays import lay_out_bays
from sim_devices.replay.chargers.configuration import configuration_text, parse_configuration
from sim_devices.replay.chargers.drivers import Drivers
from sim_devices.replay.chargers.replay import replay_through_chargers
from sim_devices.scenarios.scenario import parse_scenario

ONE_PHASE_KW = [round(0.23 * amps, 2) for amps in range(6, 33)]
THREE_PHASE_KW = [round(0.69 * amps, 2) for amps in range(6, 17)]
NIGHT_RATE = [0.1] * 24 + [0.3] * 64 + [0.1] * 8


def car(id, arrival, departure, kwh, **more):
    stated = {"deadline": departure, "energy_kwh": kwh} if not more.pop("silent", False) else {"full_kwh": kwh}
    return {"id": id, "site": "x", "arrival": arrival, "departure": departure, "modes_kw": ONE_PHASE_KW} | stated | more


def data_of(*requests, days=1, worth_per_kwh=1, **site):
    top = {"format": 1, "slot_minutes": 15, "slots": 96 * days, "start": "2025-03-03", "worth_per_kwh": worth_per_kwh}
    return top | {"sites": [{"id": "x", "cap_kw": 22} | site], "requests": list(requests)}


def garage(days):
    """Six residents on two floors, of whom three state nothing."""
    rng, cars = random.Random(1), []
    for day, number in ((day, number) for day in range(days - 1) for number in range(6)):
        wiring = {"modes_kw": THREE_PHASE_KW} if number == 0 else {"phases": [1 + number % 3]}
        stay = 96 * day + rng.randint(68, 80), 96 * day + 96 + rng.randint(26, 30)
        more = {"tag": f"card-{number}", "circuit": ("main", "upper")[number % 2], "silent": number >= 3}
        cars.append(car(f"{day}-{number}", *stay, rng.randint(6, 18), **wiring, **more))
    circuits = [{"id": "main", "max_a": 32}, {"id": "upper", "max_a": 20}]
    return data_of(*cars, days=days, circuits=circuits, price_per_kwh=NIGHT_RATE * days)


def replay(data, policy="lookahead", faults=None, edit=lambda text: text):
    scenario = parse_scenario(data)
    bays = lay_out_bays(scenario)
    config = parse_configuration(edit(configuration_text(scenario, bays, policy)))
    return replay_through_chargers(scenario, bays, config, faults)


@pytest.fixture
def file(tmp_path):
    def write(data):
        (path := tmp_path / "site.json").write_text(json.dumps(data))
        return path

    return write


def test_some_days_at_a_garage_save_money_within_the_fuses_and_agree_with_the_plain_replay():
    data = garage(days=4)
    own, equal, plain = replay(data), replay(data, "equal-share"), gridhop.simulate(parse_scenario(data))
    assert own.score.net_cost < 0.8 * equal.score.net_cost
    assert own.score.net_cost == pytest.approx(plain.net_cost, rel=0.08)
    assert (own.score.empty, own.score.under_half, own.figures.overload_s, equal.figures.overload_s) == (0, 0, 0, 0)
    assert own.score.pauses <= own.score.requests
    assert own.figures.billed_kwh == pytest.approx(own.figures.drawn_kwh, abs=0.002 * own.score.requests)
    assert own.figures.billed_cost == pytest.approx(own.figures.energy_cost, rel=0.05)
    assert own.figures.kept_ready >= 0.9


def test_the_figures_of_one_car_worked_by_hand():
    run = replay(data_of(car("a", 32, 64, 10), price_per_kwh=0.25))
    assert (run.score.cost, run.figures.energy_cost) == pytest.approx((2.5, 2.5), abs=0.005)
    assert (run.score.on_time, run.score.missing_kwh, run.score.pauses, run.score.loss) == (1, 0, 0, 0)
    assert (run.figures.kept_ready, run.figures.kept_cost) == (1, 1)
    slots_kw = [row.kw for row in sorted(run.schedule)]
    assert slots_kw[0] < slots_kw[1] == pytest.approx(7.36, rel=0.03)  # it starts late, and tapers
    assert len(slots_kw) in (6, 7) and slots_kw[-1] < 6


def test_a_car_that_leaves_early_lacks_what_it_did_not_draw():
    run = replay(data_of(car("a", 0, 4, 20, deadline=8), days=1))
    assert run.score.missing_kwh == pytest.approx(20 - run.figures.drawn_kwh, abs=1e-3) == pytest.approx(12.7, abs=0.25)
    assert (run.score.under_half, run.score.empty, run.figures.kept_ready) == (1, 0, None)
    assert run.score.loss == pytest.approx(run.score.missing_kwh * math.exp(1.8))


def test_a_full_car_stays_plugged_in_and_its_power_goes_to_the_next():
    cars = [car(id, 0, 24, 30, full_kwh=7, modes_kw=[7.36]) for id in "ab"]
    run = replay(data_of(*cars, cap_kw=11))
    assert run.score.missing_kwh == 0 and max(row.slot for row in run.schedule) <= 10


def test_an_overload_is_seen_by_the_physics(monkeypatch):
    data = data_of(*(car(id, 0, 8, 10) for id in "ab"), cap_kw=8)
    assert replay(data).figures.overload_s == 0
    monkeypatch.setattr(Profiles, "limit_a", lambda *_: (32, math.inf))
    monkeypatch.setattr(Switch, "next_stop", lambda *_: None)
    assert replay(data).figures.overload_s > 3600


def test_a_car_that_slows_down_later_breaks_its_ready_by_time_but_not_its_cost(monkeypatch):
    def slowed(profiles, connector, started_s, now_s, *rest, real=Profiles.limit_a):
        limit_a, lasts_s = real(profiles, connector, started_s, now_s, *rest)
        return min(limit_a, 32 if now_s < started_s + 600 else 8), min(lasts_s, 600)

    monkeypatch.setattr(Profiles, "limit_a", slowed)
    figures = replay(data_of(car("a", 32, 64, 10), price_per_kwh=0.25)).figures
    assert (figures.kept_ready, figures.kept_cost) == (0, 1)


def test_the_cost_shown_for_a_car_that_takes_less_than_its_limit_is_that_of_its_energy(monkeypatch):
    real = Profiles.limit_a
    monkeypatch.setattr(Profiles, "limit_a", lambda *arguments: (min(8, real(*arguments)[0]), real(*arguments)[1]))
    assert replay(data_of(car("a", 32, 64, 10), price_per_kwh=0.25)).figures.kept_cost == 1


def test_tomorrows_prices_are_not_known_before_13_00(monkeypatch):
    rng, seen = random.Random(2), []
    prices = [round(rng.uniform(0.2, 0.3), 3) for _ in range(96)] + [0.01] * 96
    real = Drivers._look
    monkeypatch.setattr(Drivers, "_look", lambda *arguments: seen.append(shown := real(*arguments)) or shown)
    replay(data_of(car("early", 48, 150, 5), car("late", 56, 150, 5), days=2, price_per_kwh=prices))
    lowest = {device.id: min(view.price_per_kwh) for device, view in filter(None, seen) if view.price_per_kwh}
    assert lowest["cp-1"] >= 0.2 and lowest["cp-2"] == 0.01


def test_other_load_is_seen_through_a_meter_and_a_step_overloads_only_until_the_next_reading():
    cars = [car(id, 4, 40, 60) for id in "ab"]
    steady = replay(data_of(*cars, cap_kw=15, other_kw=6))
    assert steady.figures.overload_s == 0 and steady.figures.drawn_kwh > 0.93 * 9 * 9
    stepping = replay(data_of(*cars, cap_kw=15, other_kw=[1] * 20 + [9] * 76))
    assert 0 < stepping.figures.overload_s <= 30 + 2 + 11 + 2


@pytest.mark.parametrize("caps_kw", [([5] * 16 + [22] * 80) * 2, [5] * 16 + [22] * 176], ids=["timetable", "signal"])
def test_a_cap_that_changes_is_kept(caps_kw):
    run = replay(data_of(car("a", 0, 32, 40), days=2, cap_kw=caps_kw))
    kw = {row.slot: row.kw for row in run.schedule}
    assert run.figures.overload_s == 0 and 4 < kw[8] <= 5 < kw[20]


def test_the_default_leases_and_readings_give_nearly_the_same_figures():
    cars = car("a", 0, 16, 9, tag="a"), car("b", 1, 16, 12), car("c", 2, 12, 5, silent=True)
    data = data_of(*cars, cap_kw=11, price_per_kwh=[0.3] * 6 + [0.1] * 10) | {"slots": 16}
    quick = replay(data)
    usual = replay(data, edit=lambda text: "\n".join(line for line in text.splitlines() if "_seconds" not in line))
    assert usual.figures.profiles_per_day > 2 * quick.figures.profiles_per_day
    assert usual.score.net_cost == pytest.approx(quick.score.net_cost, rel=0.02)


@pytest.mark.parametrize("seed", [1, 2])
def test_faults_are_seeded_and_overload_nothing(seed):
    data = garage(days=3)
    run = replay(data, faults=seed)
    assert sum(run.faults.values()) > 10 and len(run.faults) >= 5
    assert (run.figures.overload_s, run.score.empty) == (0, 0)
    assert run.figures.billed_kwh == pytest.approx(run.figures.drawn_kwh, rel=0.01)
    if seed == 1:
        assert replay(data, faults=seed) == run


def test_sites_without_routes_run_side_by_side_whatever_their_ids():
    data = data_of(car("a", 0, 16, 10), car("b", 0, 16, 10, site='"Nord" #2'), cap_kw=8)
    data["sites"].append({"id": '"Nord" #2', "cap_kw": 8, "circuits": [{"id": "a b", "max_a": 40}]})
    data["requests"][1]["phases"] = [2]
    assert replay(data).score.on_time == 2


def test_chargers_are_shared_and_take_their_volts_and_steps_from_the_modes():
    american = [round(0.208 * amps, 3) for amps in range(6, 33)]
    cars = (
        car("a", 0, 4, 1, modes_kw=american),
        car("b", 4, 8, 1, modes_kw=american),
        car("c", 4, 8, 1, modes_kw=[1.664, 3.328, 4.992, 6.656], phases=[1, 2], amps_per_kw=4.8),
        car("d", 4, 8, 1, modes_kw=THREE_PHASE_KW),
    )
    kinds = [bay.kind for bay in lay_out_bays(parse_scenario(data_of(*cars)))]
    assert [(len(k.phases), round(k.volts), k.min_a, k.max_a, k.step_a) for k in kinds] == [
        (1, 208, 6, 32, 1),
        (2, 104, 8, 32, 8),
        (3, 230, 6, 16, 1),
    ]


def test_the_command_writes_a_configuration_that_gridhop_accepts_and_can_replay_from_it(cli, file, tmp_path):
    path = file(data_of(car("a", 72, 120, 10), days=2, price_per_kwh=NIGHT_RATE * 2))
    first = cli("simulate", path, "--chargers", "--json", "--write-config", "own.toml", "--schedule", "rows.csv")
    assert first.keys() >= {"net_cost", "billed_kwh", "billed_cost", "energy_cost", "overload_s", "profiles_per_day"}
    assert first.keys() >= {"kept_ready", "kept_cost", "late_kwh", "loss", "moves", "policy"}
    text = (tmp_path / "own.toml").read_text()
    assert load_config(tmp_path / "own.toml").chargers[0].max_a == 32
    assert len(tomllib.loads(text)["sites"][0]["tariff"]["periods"]) == 2
    assert cli("simulate", path, "--chargers", "--json", "--config", "own.toml") == first
    (tmp_path / "own.toml").write_text(text.replace('"lookahead"', '"equal-share"'))
    assert cli("simulate", path, "--chargers", "--json", "--config", "own.toml")["cost"] > 1.5 * first["cost"]
    assert "exists already" in cli("simulate", path, "--chargers", "--write-config", "own.toml", status=2).stderr


def test_the_report_sets_the_policy_beside_equal_share(cli, file, tmp_path):
    said = cli("simulate", file(data_of(car("a", 8, 40, 10), price_per_kwh=0.2)), "--chargers", "-o", "report.html")
    assert "billed    10.00 kWh for 2.00" in said.stdout
    page = (tmp_path / "report.html").read_text()
    assert all(words in page for words in ("Bills and promises", "equal-share", "Load against cap"))


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (
            {
                "sites": [{"id": id, "cap_kw": 9} for id in "xy"],
                "routes": [{"from": "x", "to": "y", "slots": 1, "kwh": 1}],
            },
            "requests[0].mobile: a car at a charger cannot move by itself",
        ),
        ({"requests": [car("a", 0, 4, 1, modes_kw=[0.5])]}, "requests[0].modes_kw: its top mode is 2 A"),
        ({"sites": [{"id": "x", "cap_kw": 9, "export_per_kwh": [0, 1] * 48}]}, "sites[0].export_per_kwh"),
        ({"slot_minutes": 0.5}, "slot_minutes: a replay through chargers needs at least a minute"),
        ({"slots": 5_000_000}, "takes at most 800"),
    ],
)
def test_what_chargers_cannot_express_is_refused_with_the_reason(cli, file, change, words):
    path = file(data_of(car("a", 0, 4, 1, mobile=True)) | change)
    assert words in cli("simulate", path, "--chargers", status=2).stderr


def test_its_flags_go_only_with_chargers(cli, file):
    path = file(data_of())
    assert "go with --chargers" in cli("simulate", path, "--faults", "0", status=2).stderr
    assert "choose one" in cli("simulate", path, "--chargers", "--live", status=2).stderr
    assert cli("simulate", path, "--chargers", "--json")["requests"] == 0
