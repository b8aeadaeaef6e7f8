"""Each release's state folder under today's commands."""

import json
import re

from gridhop.logins import Logins
from tests.release.places import load_config
from tests.support.builders import report
from tests.support.probe import Probe
from tests.support.tools import accepts_connections, reserve_port, wait_for

ROLES = {
    "charger": ("device", None),
    "main-meter": ("meter", "x"),
    "onlooker": ("viewer", None),
    "operator": ("operator", None),
    "sim-001": ("device", None),
    "x": ("site", None),
    "y": ("site", None),
}


def passwords(config):
    folder = config.parent / "state" / "logins"
    return {name: json.loads((folder / f"{name}.json").read_text())["password"] for name in ROLES}


def test_init_keeps_every_login_and_secret(cli, config):
    state, password = config.parent / "state", passwords(config)
    secrets = {name: (state / name).read_text() for name in ("cluster.secret", "dashboard.token")}
    cli("init", "-c", config)
    logins = {login.name: (login.role, login.site, login.password) for login in Logins(load_config(config)).all()}
    assert logins == {name: (*role, password[name]) for name, role in ROLES.items()}
    assert {name: (state / name).read_text() for name in secrets} == secrets


def test_every_role_logs_in_and_the_sites_go_on_from_their_files(config, spawn, stack):
    port, password = reserve_port(), passwords(config)
    broker = f'[broker]\nurl = "mqtt://127.0.0.1:{port}"\n\n'
    config.write_text(re.sub(r"(?s)\[broker\].*?\n\n", broker, config.read_text()))
    spawn("broker", "-c", config)
    wait_for(lambda: accepts_connections(port))

    def log_in(name, *filters):
        return stack.enter_context(Probe(port, *filters, login=(name, password[name])))

    viewer, meter = log_in("onlooker", "#"), log_in("main-meter")
    operator, charger = log_in("operator", "devices/operator/#"), log_in("charger", "devices/charger/#")
    spawn("serve", "-c", config)
    status = viewer.wait("sites/x/status")
    assert (status["cap_w"], status["cap_source"], status["open"]) == (70_000, "operator", 2)
    assert viewer.wait("sites/y/status")["alarms"] == []  # it had never run, so it has no leases to wait out

    meter.client.publish("tele/main/SENSOR", '{"ENERGY": {"Power": 2.5}}')
    viewer.wait("sites/x/status", lambda status: status["base_w"] == 2500)
    answer = operator.ask("sites/x/command/operator", {"do": "finished"}, "devices/operator/answer/x")
    assert [row["device"] for row in answer["finished"]] == ["dog", "cat", "bee", "ant"]
    assert charger.ask("sites/x/report/charger", report(), "devices/charger/grant/x")["mode_w"] == 10_000
