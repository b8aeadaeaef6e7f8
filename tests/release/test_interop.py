"""A release's devices and sites with today's, through Mosquitto, which shows the probe every message in its order."""

import json
import subprocess

import pytest

from gridhop.processes import gridhop_command
from tests.release.processes import start
from tests.release.releases import COMMITS, Export
from tests.support.builders import request, scenario_data
from tests.support.probe import Probe

CAPS_W = {"depot": 11_000, "mall": 50_000}
CONFIG = """
format = 1
speed = 3600
broker = {{ url = "{url}" }}
fleet = {{ devices = 8 }}
sites = [{{ id = "depot", cap_kw = 11 }}, {{ id = "mall", cap_kw = 50 }}]
routes = [{{ from = "depot", to = "mall", minutes = 15, kwh = 0.5 }}]
"""
# The cars want twice the depot's cap. The bus can run only at the mall.
CARS = [request(f"car{n}", site="depot", deadline=4, energy_kwh=4 + n, modes_kw=[3.7, 7.4]) for n in range(3)]
BUS = request("bus", site="depot", deadline=6, energy_kwh=12, modes_kw=[22], mobile=True, initial_kwh=5)


@pytest.fixture(scope="module", params=COMMITS)
def release(request, tmp_path_factory):
    return Export(request.param, tmp_path_factory.mktemp("release"))


def peak_granted_w(messages, site):
    """The most that devices could draw at once: each its reported mode, or any grant that answers its latest report."""
    latest, allowed_w, peak_w = {}, {}, 0
    for topic, payload in messages:
        message = json.loads(payload)
        match topic.split("/")[2:]:
            case ["sites", at, "report", device] if at == site and latest.get(device) != message["seq"]:
                latest[device], allowed_w[device] = message["seq"], message["mode_w"]
            case ["devices", device, "grant", at] if at == site and latest[device] == message["seq"]:
                allowed_w[device] = max(allowed_w[device], message["mode_w"])
        peak_w = max(peak_w, sum(allowed_w.values()))
    return peak_w


def finished_wh(probe, site):
    answer = probe.ask(f"sites/{site}/command/op", {"do": "finished"}, f"devices/op/answer/{site}")
    return sorted((row["outcome"], row["energy_wh"], row["remaining_wh"]) for row in answer["finished"])


@pytest.mark.parametrize("released", ["devices", "sites"])
def test_requests_finish_under_the_cap_when_one_side_is_a_release(released, release, mosquitto, stack, tmp_path):
    old, new = release.gridhop, gridhop_command
    for_devices, for_sites = (old, new) if released == "devices" else (new, old)
    config, scenario = tmp_path / "gridhop.toml", tmp_path / "scenario.json"
    config.write_text(CONFIG.format(url=mosquitto.url))
    sites = [{"id": "depot", "cap_kw": 11}]
    scenario.write_text(json.dumps(scenario_data(*CARS, BUS, sites=sites, routes=[], slots=1)))
    subprocess.run(release.gridhop("init", "-c", config), check=True)
    probe = stack.enter_context(Probe(mosquitto.port, "#"))
    for site in CAPS_W:
        start(stack, for_sites("serve", "-c", config, "--site", site), tmp_path / f"{site}.log")
    for site in CAPS_W:
        probe.wait(f"sites/{site}/status")

    assert start(stack, for_devices("fleet", "-c", config, scenario), tmp_path / "fleet.log").wait(60) == 0

    cars = [("finished", energy_wh, 0) for energy_wh in (4000, 5000, 6000)]
    assert finished_wh(probe, "depot") == [*cars, ("moved", 12_000, 12_000)]
    assert finished_wh(probe, "mall") == [("finished", 12_000, 0)]
    messages = list(probe.messages)
    assert not [message for message in messages if "/refusal/" in message[0]]
    for site, cap_w in CAPS_W.items():
        assert 0 < peak_granted_w(messages, site) <= cap_w


def test_a_releases_process_imports_only_the_release(release):
    script = "import sys, gridhop.commands.fleet, gridhop.commands.serve\n"
    script += "for module in list(sys.modules.values()): print(module.__name__, getattr(module, '__file__', ''))"
    lines = subprocess.check_output(release.python("-c", script), text=True).splitlines()
    ours = [line for line in lines if line.startswith(("aggregator_", "device_firmware", "gridhop", "sim_devices"))]
    assert ours
    assert [line for line in ours if f" {release.folder}" not in line] == []


def test_a_module_that_the_release_lacks_is_not_taken_from_todays_code(release):
    done = subprocess.run(release.python("-c", "import gridhop.later"), capture_output=True, text=True)
    assert "the release has no gridhop.later" in done.stderr
