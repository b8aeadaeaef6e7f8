"""The Home Assistant entities: discovery, states, energy counts and controls."""

import json
import subprocess
import sys
from datetime import datetime

import jinja2
import pytest

from tests.support.builders import need, report
from tests.support.tools import REPOSITORY, keep_trying, missing, once, reserve_port, wait_for
from tests.support.two_car_parks import hour_from_now

CORE = "homeassistant==2024.3.3"  # the last for Python 3.11
ALSO = """paho-mqtt psutil-home-assistant josepy<2 pycares<4.9 janus
    aiohttp_cors aiohttp-fast-url-dispatcher aiohttp-zlib-ng"""


def test_home_assistant_discovers_each_entity_and_its_templates_give_values(running):
    running.logins.add("ha", "viewer")
    running.spawn("fleet")
    wait_for(lambda: running.get("/api/overview")["counts"]["charging"])
    viewer = running.probe("ha")
    viewer.subscribe(["homeassistant/+/+/+/config", "gridhop/v1/home-assistant/#"])
    viewer.wait("home-assistant/device/sim-001", lambda state: state["finish"])
    viewer.wait("home-assistant/site/depot")

    def entity(name):
        config = json.loads(wait_for(lambda: dict(viewer.messages).get(f"homeassistant/{name}/config")))
        topics = {config["state_topic"], *(item["topic"] for item in config["availability"])}
        wait_for(lambda: topics <= dict(viewer.messages).keys(), what=lambda: topics)
        latest = dict(viewer.messages)

        def render(source, topic):
            return (
                jinja2.Template(source).render(value_json=json.loads(latest[topic]))
                if source
                else latest[topic].decode()
            )

        available = all(
            render(item.get("value_template"), item["topic"]) == "online" for item in config["availability"]
        )
        return render(config["value_template"], config["state_topic"]) if available else "unavailable"

    assert (entity("sensor/gridhop/site_depot_cap_w"), entity("binary_sensor/gridhop/site_depot_alarm")) == (
        "50000",
        "OFF",
    )
    assert 0 <= int(entity("sensor/gridhop/device_sim-001_progress")) < 100
    assert datetime.fromisoformat(entity("sensor/gridhop/device_sim-001_finish")).tzinfo
    shown = lambda: running.get("/api/devices?q=sim-001")["devices"][0]["reason"]  # noqa: E731
    wait_for(lambda: entity("sensor/gridhop/device_sim-001_reason") == shown())
    running.site.kill()
    wait_for(lambda: entity("binary_sensor/gridhop/site_depot_alarm") == "ON")
    assert entity("sensor/gridhop/site_depot_load_w") == "None"
    running.dashboard.kill()
    wait_for(lambda: entity("sensor/gridhop/device_sim-001_mode_w") == "unavailable")


def test_a_device_that_left_while_the_dashboard_was_down_is_cleared_and_energy_counts_on(running):
    watcher, topic = running.probe("operator", "home-assistant/#"), "home-assistant/device/sim-00"
    probes = {number: running.probe(f"sim-00{number}") for number in (1, 2)}

    def tell(number, seq, remaining_wh, is_shown):
        told = report(seq, 7400, draw_w=0, request=need(remaining_wh=remaining_wh))
        send = lambda: probes[number].send(f"sites/depot/report/sim-00{number}", told)  # noqa: E731
        keep_trying(send, lambda: any(map(is_shown, watcher.seen(f"{topic}{number}"))))

    for number in probes:
        tell(number, 1, 17_000, lambda state: (state["mode_w"], state["energy_kwh"]) == (7400, 3))
        running.probe("operator").wait_retained(f"{topic}{number}")
    running.dashboard.kill()
    running.dashboard.wait()
    running.start_dashboard()
    tell(2, 2, 15_000, lambda state: state["energy_kwh"] == 5)
    assert watcher.wait(f"{topic}1", lambda state: not state["available"])["energy_kwh"] == 3
    assert watcher.wait("home-assistant/site/depot", lambda state: state["energy_kwh"] > 6)["energy_kwh"] == 8


def test_on_gridhops_broker_only_the_role_home_can_use_the_controls(running):
    for name in ("viewer", "home"):
        running.logins.add(name, name)
    running.spawn("fleet")
    device = lambda: running.get("/api/devices?q=sim-001")["devices"]  # noqa: E731
    wait_for(lambda: device() and device()[0]["open"])
    viewer, home = running.probe("viewer"), running.probe("home")
    viewer.send("home-assistant/set/sim-001/now", "ON")
    for key, text in (("wanted_kwh", "nan"), ("wanted_kwh", "1e999"), ("ready_by", "soon"), ("now", b"\xff")):
        home.send(f"home-assistant/set/sim-001/{key}", text)
    home.send("home-assistant/set/sim-001/wanted_kwh", "77.5")
    wait_for(lambda: device()[0]["energy_wh"] == 77_500)
    assert (device()[0]["at_once"], running.dashboard.log.read_text().count("is not applied")) == (False, 4)


def install_core(folder):
    """Install Home Assistant Core in a virtual environment. Its own constraints save pip minutes of resolving."""
    subprocess.run([sys.executable, "-m", "venv", "--without-pip", folder], check=True)
    pip = [sys.executable, "-m", "pip", "--python", folder / "bin/python", "install", "--quiet", "--no-compile"]
    subprocess.run([*pip, "--no-deps", CORE], check=True, capture_output=True)
    (constraints,) = folder.glob("lib/*/site-packages/homeassistant/package_constraints.txt")
    subprocess.run([*pip, "--constraint", constraints, CORE, *ALSO.split()], check=True, capture_output=True)


@pytest.mark.slow
@pytest.mark.timeout(600)
def test_a_real_core_on_its_own_broker_discovers_the_entities_and_changes_a_deadline(parks, mosquitto, tmp_path, stack):
    if sys.version_info >= (3, 13):
        missing(f"{CORE} needs Python 3.11 or 3.12")
    python = once(REPOSITORY / ".cache" / "home-assistant", install_core) / "bin/python"
    parks.start(f'[home_assistant]\nbroker = "{mosquitto.url}"').plug_in("cp1", "tag")
    (tmp_path / "configuration.yaml").touch()
    script = [REPOSITORY / "tests/support/home_assistant_core.py", tmp_path, str(mosquitto.port), str(reserve_port())]
    log = stack.enter_context((tmp_path / "core.log").open("w"))
    core = subprocess.Popen(
        [python, "-I", *script], stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=log, text=True
    )
    stack.callback(core.communicate)
    stack.callback(core.terminate)

    def states(*call):
        print(json.dumps(call), file=core.stdin, flush=True)
        line = core.stdout.readline()
        assert line, (tmp_path / "core.log").read_text()
        return json.loads(line)

    def shows(entity, text):
        wait_for(lambda: states().get(entity, {}).get("state") == text, what=states)

    shows("sensor.cp1_mode", "11040")
    shows("switch.cp1_charge_now", "off")
    wait_for(lambda: len(states().keys() - {"zone.home"}) == 2 * 5 + 3 * 11, what=states)
    states("number", "set_value", {"entity_id": "number.cp1_energy_wanted", "value": 33})
    states("text", "set_value", {"entity_id": "text.cp1_ready_by", "value": (by := hour_from_now(10))})
    shows("text.cp1_ready_by", by)
    shows("number.cp1_energy_wanted", "33.0")
    assert (parks.device("cp1")["energy_wh"], round(parks.device("cp1")["due_ms"] / 3_600_000)) == (33_000, 10)
    states("switch", "turn_on", {"entity_id": "switch.cp1_charge_now"})
    shows("switch.cp1_charge_now", "on")
    parks.unplug("cp1")
    wait_for(lambda: float(states()["sensor.depot_energy"]["state"]) > 0)
    fit = {"device_class": "energy", "state_class": "total_increasing", "unit_of_measurement": "kWh"}
    assert states()["sensor.cp1_energy"].items() >= fit.items()
    parks.process.terminate()
    shows("sensor.cp1_mode", "unavailable")
    assert "homeassistant.components.mqtt" not in (tmp_path / "core.log").read_text()
