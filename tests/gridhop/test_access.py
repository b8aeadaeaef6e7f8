"""Both brokers acknowledge what they forbid, so each rule is judged by what is delivered."""

import socket
import stat

import paho.mqtt.client as paho
import pytest

from aggregator_service.settings.config import load_config
from gridhop import certificates
from gridhop.logins import Logins
from tests.support.brokers import KINDS
from tests.support.secured import Secured
from tests.support.tools import PATIENCE_S, reserve_port, wait_for

METER = "tele/main/SENSOR"
MARKER = "home-assistant/marker"
USERS = {"d1": "device", "d2": "device", "depot": None, "mall": None, "operator": None, "m1": "meter", "ha": "viewer"}
DEVICES, SITES = {"d1", "d2"}, {"depot", "mall"}
# For each topic: who may write it, and who may read it besides the operator and the viewer.
RULES = {
    "gridhop/v1/sites/depot/report/d1": ({"d1"}, {"depot"}),
    "gridhop/v1/sites/mall/report/d1": ({"d1"}, {"mall"}),
    "gridhop/v1/sites/mall/reserve/d1": ({"d1"}, {"mall"}),
    "gridhop/v1/sites/depot/status": ({"depot"}, DEVICES | SITES),
    "gridhop/v1/sites/depot/routes": ({"depot"}, DEVICES | {"depot"}),
    "gridhop/v1/sites/depot/claim": ({"depot"}, {"depot"}),
    "gridhop/v1/sites/depot/command/operator": ({"operator"}, {"depot"}),
    "gridhop/v1/sites/depot/command/d1": (set(), set()),
    "gridhop/v1/devices/d1/grant/depot": ({"depot"}, {"d1"}),
    "gridhop/v1/devices/d2/reservation/mall": ({"mall"}, {"d2"}),
    "gridhop/v1/devices/operator/answer/depot": ({"depot"}, set()),
    "gridhop/v1/devices/d1/command": ({"operator", "d1"}, {"d1"}),
    "gridhop/v1/answers/d1": ({"d1"}, {"d1"}),
    "gridhop/v1/presence/d1": ({"d1"}, set()),
    METER: ({"m1"}, {"depot"}),
    "gridhop/v1/demo/command": ({"operator"}, set()),
    "gridhop/v1/home-assistant/site/depot": ({"operator"}, set()),
    "homeassistant/sensor/gridhop/x/config": ({"operator"}, {"ha"}),
    "homeassistant/status": ({"ha"}, {"ha"}),
    "elsewhere": (set(), set()),
}
WIDE = [
    "#",
    "gridhop/#",
    "gridhop/v1/#",
    "gridhop/v1/devices/#",
    "gridhop/v1/devices/+/#",
    "gridhop/v1/sites/+/+",
    "gridhop/v1/+/+/+/+",
]


@pytest.fixture(params=KINDS)
def secured(request, tmp_path, spawn, stack, cli):
    secured = Secured(request.param, tmp_path, spawn, stack, lambda text: text.replace("# meter", "meter"), devices=1)
    for name, role in USERS.items():
        if role:
            cli("user", "add", name, "--role", role, *["--site", "depot"] * (role == "meter"))
    secured.broker = secured.start_broker()
    return secured


def heard(probe):
    return {(topic, payload.decode()) for topic, payload in probe.messages if not topic.endswith(MARKER)}


def drain(secured, probes):
    """Returns once the broker has delivered and stored all that it ever will of what has been sent."""
    for probe in probes:
        probe.sync()
    operator = secured.probe("operator")
    operator.send(MARKER, "last", retain=True)
    operator.wait_retained(MARKER)
    for probe in probes:
        probe.sync()


def test_everyone_tries_every_topic_and_only_what_is_allowed_arrives(secured):
    def listen():
        probes = {name: secured.probe(name) for name in USERS}
        for probe in probes.values():
            probe.subscribe([*RULES, *WIDE])
        return probes

    def expected(reader):
        readable = {
            topic: rule[0]
            for topic, rule in RULES.items()
            if reader in rule[1] or (reader in ("operator", "ha") and topic.startswith("gridhop"))
        }
        return {(topic, writer) for topic, writers in readable.items() for writer in writers}

    probes = listen()
    for name, probe in probes.items():
        for topic in RULES:
            probe.client.publish(topic, name, retain=True).wait_for_publish(PATIENCE_S)
    wait_for(lambda: all(heard(probe) >= expected(name) for name, probe in probes.items()))
    drain(secured, probes.values())
    assert {name: heard(probe) for name, probe in probes.items()} == {name: expected(name) for name in USERS}
    latecomers = listen()
    wait_for(lambda: ("gridhop/v1/sites/depot/status", "depot") in heard(latecomers["d2"]))
    for probe in latecomers.values():
        probe.sync()
    assert all(heard(probe) <= expected(name) for name, probe in latecomers.items())


def connect(port, login=None, will=None):
    """The client, if the broker lets it in."""
    client = paho.Client(paho.CallbackAPIVersion.VERSION2)
    if login:
        client.username_pw_set(*login)
    if will:
        client.will_set(will, "forged", retain=True)
    client.connect("127.0.0.1", port)
    while not client.is_connected() and client.loop(0.1) == 0:
        pass
    return client if client.is_connected() else None


def test_a_will_cannot_pose_as_a_site(secured):
    operator, login = secured.probe("operator", "#"), ("d1", secured.logins.get("d1").password)
    for topic in ("sites/depot/status", "presence/d1"):
        if client := connect(secured.port, login, f"gridhop/v1/{topic}"):
            with client.socket() as connection:
                connection.settimeout(PATIENCE_S)
                connection.shutdown(socket.SHUT_WR)
                assert not connection.recv(1)  # the broker has noticed
    wait_for(lambda: operator.messages)
    drain(secured, [operator])
    assert heard(operator) == {("gridhop/v1/presence/d1", "forged")}
    latecomer = secured.probe("operator", "sites/#")
    latecomer.sync()
    assert not latecomer.messages


def test_logins_come_and_go_while_the_broker_runs(secured, cli):
    assert not connect(secured.port)
    assert not connect(secured.port, ("operator", "guess"))
    removed = secured.probe("d2")
    cli("user", "add", "new")
    wait_for(lambda: connect(secured.port, ("new", secured.logins.get("new").password)))
    assert removed.client.is_connected()
    cli("user", "remove", "d2")
    wait_for(lambda: not removed.client.is_connected())
    assert "d2" not in cli("user", "list").stdout


def test_an_operator_changes_the_cap_and_no_secret_leaks(secured, cli, tmp_path):
    secured.spawn("serve", "--site", "mall", "--verbose")
    secured.spawn("fleet", "--verbose")
    probe = secured.probe("operator", "sites/+/status")
    probe.wait("sites/mall/status")
    cli("site", "cap", "mall", 12.5)
    probe.wait("sites/mall/status", lambda status: status["cap_w"] == 12_500)
    assert "at most 50000 W" in cli("site", "cap", "mall", 60, status=2).stderr
    assert "does not answer" in cli("site", "cap", "mall", 1, "--user", "d1", status=1).stderr
    passwords = [login.password for login in secured.logins.all()]
    assert len(set(passwords)) == len(passwords)
    for path in filter(lambda path: path.is_file(), tmp_path.rglob("*")):
        if any(password.encode() in path.read_bytes() for password in passwords):
            assert (path.suffix in (".json", ".conf"), stat.S_IMODE(path.stat().st_mode)) == (True, 0o600), path


@pytest.mark.parametrize("kind", KINDS)
def test_tls_from_init_to_a_board_that_draws(kind, cli, spawn, board, tmp_path):
    cli("init", "--tls", "127.0.0.1")
    path, port = tmp_path / "gridhop.toml", reserve_port()
    path.write_text(path.read_text().replace("8883", str(port)).replace("0.0.0.0", "127.0.0.1"))
    cli("user", "add", "b1")
    spawn("broker", *["--mosquitto"] * (kind == "mosquitto"))
    spawn("serve", "--site", "depot")
    board.wire(4)
    board.install(Logins(load_config(path)).brokers("b1")[0], wiring={"plug_pin": 4}).boot().wait_levels(1, 1, 1)
    assert not connect(port, ("operator", Logins(load_config(path)).get("operator").password))  # not without TLS
    assert stat.S_IMODE((tmp_path / "gridhop-state/tls/ca.key").stat().st_mode) == 0o600
    other = tmp_path / "other"
    certificates.issue(other, ["127.0.0.1"])
    path.write_text(path.read_text().replace("gridhop-state/tls/ca.pem", "other/ca.pem"))
    assert "certificate verify failed" in cli("site", "cap", "depot", 1, status=1).stderr
