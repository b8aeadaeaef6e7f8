"""`gridhop simulate --live`: a replay through a real broker gives the same result as the offline replay."""

import json
import random

import pytest

from sim_devices.scenarios.generate import paper_grid
from sim_devices.scenarios.scenario import save_scenario
from tests.support.builders import request, scenario_data
from tests.support.probe import Probe
from tests.support.secured import Secured
from tests.support.tools import EXAMPLE, reserve_port


@pytest.mark.parametrize("policy", ["paper-paced", "lookahead"])
def test_the_devices_apply_the_offline_schedule(cli, broker, tmp_path, policy):
    save_scenario(paper_grid(12, "LHH", 0.75, seed=2, cap_kw=100, slots=18), tmp_path / "s.json")
    offline = cli("simulate", "s.json", "--policy", policy, "--json", "--schedule", "offline.csv")
    live = cli(
        "simulate", "s.json", "--policy", policy, "--json", "--schedule", "live.csv", "--live", "--broker", broker.url
    )
    assert offline["moves"] > 0
    assert live == offline | {"messages": live["messages"], "dropped": 0}
    assert (tmp_path / "live.csv").read_text() == (tmp_path / "offline.csv").read_text()


def test_with_prices_sun_and_drivers_who_leave_early_a_live_replay_gives_the_offline_figures(cli, tmp_path):
    """No car leaves after it is full, since only the offline replay would learn when."""
    rng, hours = random.Random(1), range(96)
    site = {"id": "x", "cap_kw": 20, "demand_charge_per_kw": 0.5, "export_per_kwh": 0.05}
    site |= {"price_per_kwh": [0.1 + 0.3 * (7 < h % 24 < 21) for h in hours]}
    site |= {"other_kw": [2 - 9 * (9 < h % 24 < 15) for h in hours]}
    cars = [
        request(f"r{n}", arrival=3 * n, deadline=3 * n + 12, energy_kwh=30, modes_kw=[1.4, 3.7, 7.4, 11])
        | {"tag": f"tag{n % 4}"}
        | ({"full_kwh": rng.randint(8, 35)} if n % 3 else {"departure": 3 * n + rng.randint(1, 2)})
        for n in range(26)
    ]
    data = scenario_data(*cars, sites=[site], routes=[], slots=96, worth_per_kwh=1)
    (tmp_path / "s.json").write_text(json.dumps(data))
    offline, live = (cli("simulate", "s.json", "--json", *flags) for flags in ([], ["--live"]))
    assert (live["cost"], live["net_cost"]) == pytest.approx((offline["cost"], offline["net_cost"]), rel=0.02)


def test_the_traffic_really_crosses_the_broker_and_nothing_stays_retained(cli, broker):
    with Probe(broker.port, "#") as probe:
        cli("simulate", EXAMPLE, "--live", "--broker", broker.url, "--slot-seconds", 0.02)
        assert probe.wait("devices/freezer/grant/yard", lambda grant: grant["mode_w"] == 22_000)
        assert probe.wait("sites/yard/report/freezer", lambda report: report["request"]["remaining_wh"] == 0)
    with Probe(broker.port, "#") as later:
        later.send("end", "1")
        later.wait("end")
        assert len(later.messages) == 1


def test_odd_ids_uneven_slots_departures_and_changing_caps(cli, tmp_path):
    sites = [{"id": "Dépôt #1", "cap_kw": [7.4, 0, 3.7, 7.4]}]
    cars = [
        request("car/+", site="Dépôt #1", energy_kwh=0.6166, modes_kw=[3.7, 7.4]),
        request("car 2", site="Dépôt #1", energy_kwh=50, modes_kw=[3.7], departure=3),
    ]
    (tmp_path / "s.json").write_text(json.dumps(scenario_data(*cars, sites=sites, routes=[], slot_minutes=5)))
    offline, live = (cli("simulate", "s.json", "--json", "--policy", "paper", *flags) for flags in ([], ["--live"]))
    assert live.items() >= offline.items()


def test_a_broker_that_forbids_the_traffic_fails_the_run(cli, tmp_path, spawn, stack):
    secured = Secured("nats", tmp_path, spawn, stack)
    secured.start_broker()
    url = f"mqtt://operator:{secured.logins.get('operator').password}@127.0.0.1:{secured.port}"
    assert "drops our messages" in cli("simulate", EXAMPLE, "--live", "--broker", url, status=1).stderr


def test_a_replay_does_not_speak_for_a_site_that_is_online(cli, broker):
    with Probe(broker.port, "#") as probe:
        probe.send("sites/yard/status", b'{"online":true}', retain=True)
        probe.wait("sites/yard/status")
        with Probe(broker.port) as latecomer:
            latecomer.wait_retained("sites/yard/status")
        assert "yard is already online" in cli("simulate", EXAMPLE, "--live", "--broker", broker.url, status=1).stderr
        probe.sync()
        assert probe.seen("sites/yard/status") == [{"online": True}]


def test_an_absent_broker_is_named(cli):
    url = f"mqtt://127.0.0.1:{reserve_port()}"
    assert f"cannot reach the broker at {url}" in cli("simulate", EXAMPLE, "--live", "--broker", url, status=1).stderr
