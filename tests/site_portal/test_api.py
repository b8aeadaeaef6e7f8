"""The portal's HTTP API: the token, errors, the OpenAPI description, exports, metrics and health checks."""

import csv
import json
import time
from datetime import datetime

import jsonschema
from openapi_spec_validator import validate
from prometheus_client.parser import text_string_to_metric_families

from aggregator_service.settings.config import load_config
from site_portal.api import PAGES, Api
from site_portal.billing.routes import BillingRoutes
from site_portal.chargers.routes import ChargerRoutes
from site_portal.drivers.routes import DriverRoutes
from site_portal.openapi import describe
from site_portal.site_routes import SiteRoutes
from tests.support.builders import need, report
from tests.support.tools import wait_for


def test_changes_need_the_token_and_so_does_reading_from_elsewhere(running):
    cap = "/api/sites/depot/cap"
    assert [running.call("PUT", cap, {"cap_w": 1}, token)[0] for token in (False, "wrong", "é")] == [401] * 3
    assert running.get("/api/overview")["sites"][0]["cap_w"] == 50_000
    for path in ("/api/overview", "/api/finished.csv", "/metrics"):
        assert running.call("GET", path, token=False)[0] == 200
        for headers in ({"Host": "dashboard.example"}, {"X-Forwarded-For": "192.0.2.1"}):
            assert [running.call("GET", path, token=token, **headers)[0] for token in (False, True)] == [401, 200]
    assert running.token not in running.dashboard.log.read_text()


def test_bad_calls_get_a_reason(running):
    for method, path, body, status, reason in (
        ("PUT", "/api/sites/depot/cap", {"cap_w": -1}, 400, "cap_w: expected a whole number >= 0"),
        ("PUT", "/api/sites/depot/cap", {"cap_w": 60_000}, 400, "at most 50000 W"),
        ("PUT", "/api/sites/depot/cap", b"{", 400, "truncated"),
        ("PUT", "/api/sites/depot/cap", b" " * 5000, 413, "Too Large"),
        ("PUT", "/api/sites/%23/cap", {"cap_w": 1}, 404, "no such site"),
        ("POST", "/api/devices/nobody/request", {}, 404, "no such device"),
        ("POST", "/api/demo/cut/depot", None, 404, "not the demo"),
        ("GET", "/api/tags.csv?month=13", None, 400, "month"),
        ("GET", "/api/devices?limit=0", None, 400, "limit"),
    ):
        got, text = running.call(method, path, body)
        assert (got, reason in json.loads(text)["error"]) == (status, True), text


def test_beyond_loopback_the_dashboard_requires_tls(cli):
    cli("init")
    assert "--plaintext" in cli("dashboard", "--host", "0.0.0.0", status=2).stderr


def test_the_openapi_description_is_valid_complete_and_true(running):
    description = running.get("/openapi.json")
    validate(description)
    config = load_config(running.path)
    groups = Api(None, None, None), SiteRoutes(config, None, None), DriverRoutes(config, None, None, None, None)
    groups += (BillingRoutes(None, None), ChargerRoutes(None, None, None))
    routes = {
        (r.method.lower(), r.path.replace(":rush|cut", ""))
        for group in groups
        for r in group.routes()
        if hasattr(r, "method") and r.path not in (*PAGES, "/d/{link}")
    }
    assert routes == {(method, path) for path, item in describe()["paths"].items() for method in item}
    running.probe("sim-001").send("sites/depot/report/sim-001", report())
    wait_for(lambda: running.get("/api/devices")["total"])
    link = running.get("/api/links")["links"][0]["url"].rpartition("/")[2]
    of_sites = [f"/api/sites/{{site}}/{name}" for name in ("load", "timeline", "month")]
    for path in ("/api/overview", "/api/devices", "/api/chargers", "/api/links", "/d/{link}/state", *of_sites):
        schema = description["paths"][path]["get"]["responses"]["200"]["content"]["application/json"]["schema"]
        jsonschema.validate(
            running.get(path.format(site="depot", link=link)), schema | {"components": description["components"]}
        )


def test_export_metrics_and_health(running):
    device = running.probe("sim-001", "devices/sim-001/#")
    began = time.time()
    for seq, remaining_wh in ((1, 20_000), (2, 0)):
        device.send("sites/depot/report/sim-001", report(seq, name="=cmd()", request=need(remaining_wh=remaining_wh)))
        device.wait("devices/sim-001/grant/depot", lambda grant, seq=seq: grant["seq"] == seq)
    (row,) = csv.DictReader(running.call("GET", "/api/finished.csv")[1].splitlines())
    assert row.items() >= {"site": "depot", "name": "'=cmd()", "outcome": "finished", "delivered_wh": "20000"}.items()
    due = datetime.fromisoformat(row["deadline"]) - datetime.fromisoformat(row["asked"])
    assert 14_399 <= due.total_seconds() <= 14_401 + time.time() - began  # each report says "in four hours"
    families = text_string_to_metric_families(running.call("GET", "/metrics")[1])
    values = {(sample.name, *sample.labels.values()): sample.value for family in families for sample in family.samples}
    assert (values["gridhop_site_cap_watts", "depot"], values["gridhop_site_up", "depot"]) == (50_000, 1)
    assert running.call("GET", "/readyz")[0] == 200
    running.broker.terminate()
    wait_for(lambda: running.call("GET", "/readyz")[0] == 503)
    assert running.call("GET", "/healthz")[0] == 200
