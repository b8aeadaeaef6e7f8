"""What a running site, device and dashboard show on HTTP and MQTT."""

import csv
import io
import json
import urllib.error
import urllib.request
from contextlib import ExitStack

from prometheus_client.parser import text_string_to_metric_families

from gridhop.processes import gridhop_command
from tests.release.processes import start
from tests.release.surface.compare import STEP
from tests.release.surface.shapes import of_samples, of_schema
from tests.support.brokers import Broker
from tests.support.builders import HOUR_MS, need, request, scenario_data
from tests.support.installations import install
from tests.support.probe import Probe
from tests.support.tools import accepts_connections, reserve_port, wait_for

DEVICE = "sim-001"
# The meter stays silent, so that there is an alarm to show.
DEPOT = """
id = "depot"
meter = { topic = "tele/main", worst_case_kw = 1 }
circuits = [{ id = "main", max_a = 200 }]
tariff = { price_per_kwh = 0.1 }
"""
CALLS = [
    ("GET", "/", None),
    ("GET", "/healthz", None),
    ("GET", "/readyz", None),
    ("GET", "/api/overview", None),
    ("GET", "/api/devices?q=sim&site=depot&state=simulated&offset=0&limit=5", None),
    ("GET", "/api/sites/depot/load", None),
    ("GET", "/api/sites/nowhere/load", None),
    ("PUT", "/api/sites/depot/cap", {"cap_w": 30_000}),
    ("PUT", "/api/sites/depot/cap", {"cap_w": -1}),
    ("DELETE", "/api/sites/depot/cap", None),
    ("PATCH", f"/api/devices/{DEVICE}/request", {"energy_wh": 9000, "due_ms": HOUR_MS, "mobile": False}),
    ("DELETE", f"/api/devices/{DEVICE}/request", None),
    ("POST", f"/api/devices/{DEVICE}/request", {"energy_wh": 9000}),
]
# Of these answers only the names are sampled, since which values are null depends on the moment.
# `/openapi.json` gives their types.
NAMES_ONLY_CALLS = [
    ("GET", "/site", None),
    ("GET", "/sheet", None),
    ("GET", "/api/sites/depot/timeline", None),
    ("GET", "/api/sites/depot/month", None),
    ("GET", "/api/tags.csv?site=depot&month=2027-01", None),
    ("GET", f"/api/links?site=depot&device={DEVICE}&offset=0", None),
    ("GET", "/d/LINK", None),
    ("GET", "/d/LINK/state", None),
    ("POST", "/d/LINK/wish", {"request": "past", "wish": {"now": True}}),
    ("POST", "/d/LINK/move", {"request": "past", "to": "mall"}),
    ("DELETE", f"/api/devices/{DEVICE}/link", None),
    ("GET", "/d/LINK/state?revoked", None),
]
ENTITIES = [
    *(f"sensor/gridhop/site_depot_{key}" for key in ("load_w", "cap_w", "energy_kwh")),
    *(f"sensor/gridhop/device_{DEVICE}_{key}" for key in ("mode_w", "progress", "finish", "energy_kwh")),
    "binary_sensor/gridhop/site_depot_alarm",
    f"number/gridhop/device_{DEVICE}_wanted_kwh",
    f"text/gridhop/device_{DEVICE}_ready_by",
    f"switch/gridhop/device_{DEVICE}_now",
]
# Home Assistant's history, statistics and automations break if one of these changes.
ENTITY_FACTS = ("unique_id", "state_topic", "command_topic", "unit_of_measurement", "device_class", "state_class")
TOPICS = [
    *(f"gridhop/v1/sites/depot/{end}" for end in ("status", "routes", "claim", f"report/{DEVICE}", "command/operator")),
    *(f"gridhop/v1/devices/{end}" for end in (f"{DEVICE}/grant/depot", f"{DEVICE}/command", "operator/answer/depot")),
    *(f"gridhop/v1/devices/van/{kind}/depot" for kind in ("refusal", "reservation")),
    *(f"gridhop/v1/{kind}/{DEVICE}" for kind in ("answers", "presence")),
    *(f"gridhop/v1/home-assistant/{end}" for end in ("site/depot", f"device/{DEVICE}")),
    *(f"gridhop/v1/sites/depot/{end}" for end in ("supply", "plan")),
    *(f"homeassistant/{entity}/config" for entity in ENTITIES),
]


def read_running(folder):
    with ExitStack() as stack:
        probe, call = _start(stack, folder)
        entries = _of_description(json.loads(call("GET", "/openapi.json")[2])) | _of_metrics(call("GET", "/metrics")[2])
        entries |= _of_calls(call, NAMES_ONLY_CALLS, with_types=False) | _of_calls(call, CALLS, with_types=True)
        # A site's answer has the field `finished` only once the cancelled request has been stored.
        wait_for(lambda: DEVICE in call("GET", "/api/finished.csv?site=depot")[2], what=lambda: "a closed request")
        for file in ("finished.csv", "tags.csv"):
            columns = next(csv.reader(io.StringIO(call("GET", f"/api/{file}?site=depot")[2])))
            entries |= {f"{file}{STEP}{name}": {"position": number} for number, name in enumerate(columns)}
        return entries | _of_topics(probe) | _of_entities(probe)


def _of_calls(call, calls, *, with_types):
    link = json.loads(call("GET", f"/api/links?device={DEVICE}")[2])["links"][0]["url"].rpartition("/")[2]
    entries = {}
    for method, path, body in calls:
        status, media, text = call(method, path.replace("LINK", link), body)
        name = f"{method} {path}" + (f" {json.dumps(body)}" if body else "")
        entries[name] = {"status": status} | ({"media": media} if text else {})
        if media == "application/json":
            sampled = of_samples(f"{name}{STEP}body", [json.loads(text)], depth=2 if with_types else 1)
            entries |= sampled if with_types else {path: {} for path in sampled}
    return entries


def _of_entities(probe):
    """Call after `_of_topics`, which waits for the entities."""
    heard, entries = dict(list(probe.messages)), {}
    for entity in ENTITIES:
        config = json.loads(heard[f"homeassistant/{entity}/config"])
        entries[f"entity {entity}"] = {fact: config[fact] for fact in ENTITY_FACTS if fact in config}
        entries[f"entity {entity}{STEP}device"] = {"includes": config["device"]["identifiers"]}
        entries[f"entity {entity}{STEP}availability"] = {"includes": [each["topic"] for each in config["availability"]]}
    return entries


def _start(stack, folder):
    """Returns once the dashboard shows the device charging."""
    broker, port = Broker("nats", folder / "broker").start(), reserve_port()
    stack.callback(broker.stop)
    probe = stack.enter_context(Probe(broker.port, "#"))
    probe.subscribe(["homeassistant/#"])
    config, scenario = install(folder, broker.port, devices=1, lease_seconds=6), folder / "scenario.json"
    config.write_text(config.read_text().replace('id = "depot"', DEPOT).replace("# timezone", "timezone"))
    sites = [{"id": "depot", "cap_kw": 50}]
    scenario.write_text(json.dumps(scenario_data(request(site="depot"), sites=sites, routes=[])))

    def run(name, *arguments):
        start(stack, gridhop_command(name, "-c", config, *arguments), folder / f"{name}.log")

    def call(method, path, body=None):
        token = (folder / "gridhop-state" / "dashboard.token").read_text().strip()
        data, headers = body and json.dumps(body).encode(), {"Authorization": f"Bearer {token}"}
        asked = urllib.request.Request(f"http://127.0.0.1:{port}{path}", data, headers, method=method)
        try:
            response = urllib.request.urlopen(asked, timeout=20)
        except urllib.error.HTTPError as error:
            response = error
        with response:
            return response.status, response.headers.get_content_type(), response.read().decode()

    run("dashboard", "--port", port, "--home-assistant")
    run("serve", "--site", "depot")
    probe.wait("sites/depot/status")
    run("fleet", scenario)
    wait_for(lambda: accepts_connections(port))
    wait_for(lambda: json.loads(call("GET", "/api/devices?state=charging")[2])["total"], what=lambda: "a charging car")
    wait_for(lambda: 'gridhop_site_up{site="depot"} 1' in call("GET", "/metrics")[2], what=lambda: "the site to be up")
    timeline = lambda: json.loads(call("GET", "/api/sites/depot/timeline")[2])  # noqa: E731
    wait_for(lambda: timeline()["bars"] and timeline()["plan"], what=lambda: "the site's plan")
    wait_for(lambda: timeline()["site"]["circuits"], what=lambda: "the site's circuits")
    return probe, call


def _of_description(document):
    entries = {}
    for path, methods in document["paths"].items():
        for method, operation in methods.items():
            route = f"route {method.upper()} {path}"
            entries[route] = {"includes": list(operation["responses"])}
            for parameter in operation["parameters"]:
                name = f"{route}{STEP}{parameter['in']} {parameter['name']}"
                entries |= of_schema(name, parameter["schema"], document)
                entries[name]["required"] = parameter.get("required", False)
            for name, part in {"body": operation.get("requestBody", {}), **operation["responses"]}.items():
                if schema := part.get("content", {}).get("application/json", {}).get("schema"):
                    entries |= of_schema(f"{route}{STEP}{name}", schema, document, is_input=name == "body")
    return entries


def _of_metrics(text):
    entries = {}
    for family in text_string_to_metric_families(text):
        for sample in family.samples:
            entries[f"metric {sample.name}"] = {"kind": family.type}
            for label, value in sample.labels.items():
                entries.setdefault(f"metric {sample.name}{STEP}{label}", {"includes": []})["includes"].append(value)
    return entries


def _of_topics(probe):
    ask = {"boot": "b", "seq": 1, "request": need(), "ms": 0, "wh": 0, "bid_permille": 1000}
    probe.send("sites/depot/reserve/van", ask)
    probe.send("sites/depot/report/van", {})
    unheard = lambda: set(TOPICS) - {topic for topic, _ in list(probe.messages)}  # noqa: E731
    wait_for(lambda: not unheard(), what=unheard)
    heard, entries = list(probe.messages), {}
    for topic in TOPICS:
        samples = [json.loads(payload) for name, payload in heard if name == topic]
        # Only the names, since which values are null depends on the moment.
        entries |= {path: {} for path in of_samples(f"topic {topic}", samples, depth=1)}
    return entries
