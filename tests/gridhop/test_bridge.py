"""`gridhop bridge` as a process: who gets in, and what a charger can and cannot do to the others."""

import asyncio
import base64
import json
import ssl

import aiohttp
import pytest

from aggregator_service.settings.config import load_config
from gridhop.brokers import access_rules
from gridhop.brokers.configured import Broker
from gridhop.installation import template
from sim_devices.chargers.traits import ChargerTraits
from sim_devices.physics.car import Car, CarTraits
from sim_devices.relays import SimulatedShelly, SimulatedTasmota
from tests.support.brokers import KINDS
from tests.support.chargers import Running, WithChargers, entry
from tests.support.probe import Probe
from tests.support.tools import accepts_connections, keep_trying, wait_for

HEARTBEAT = '[2, "1", "Heartbeat", {}]'


def car():
    return Car(CarTraits(top_w=11_040))


def with_session(work):
    async def run():
        async with aiohttp.ClientSession() as session:
            return await work(session)

    return asyncio.run(run())


def dial(session, site, id, name=None, password=None, **options):
    login = (name or id).encode() + b":" + (password or site.logins.get(id).password.encode())
    headers = {"Authorization": f"Basic {base64.b64encode(login).decode()}"}
    return session.ws_connect(f"ws://127.0.0.1:{site.ocpp_port}/any/prefix/{id}", headers=headers, **options)


def test_only_a_known_charger_with_its_own_password_gets_in(cli, spawn, stack, tmp_path):
    site = WithChargers("nats", tmp_path, spawn, stack, entry("a") + entry("b", 'version = "1.6"'))
    site.start("bridge").wait_for_bridge()
    own, others = (site.logins.get(id).password for id in "ab")
    assert len(own) == 32
    assert f"ws://127.0.0.1:{site.ocpp_port}/a  {own}" in cli("bridge", "list").stdout

    async def outcomes(session):
        found = []
        for id, name, password in [
            ("a", "a", own.encode()),
            ("a", "a", bytes.fromhex(own)),
            ("b", "b", others.encode()),
            ("a", "a", others.encode()),
            ("a", "b", others.encode()),
            ("SN 0042", "SN 0042", b"guess"),
        ]:
            try:
                async with dial(session, site, id, name, password, protocols=["ocpp2.0.1", "ocpp1.6"]) as socket:
                    found.append(socket.protocol)
            except aiohttp.WSServerHandshakeError as error:
                found.append(error.status)
        async with session.get(f"http://127.0.0.1:{site.ocpp_port}/a") as response:
            return [*found, response.status]

    assert with_session(outcomes) == ["ocpp2.0.1", "ocpp2.0.1", "ocpp1.6", 401, 401, 404, 401]
    log = site.running["bridge"].log.read_text()
    assert ("unknown charger 'SN 0042'" in log, own in log) == (True, False)
    assert "another bridge is running" in cli("bridge", status=1).stderr


def test_a_password_is_kept_unless_another_length_is_chosen(cli, tmp_path):
    def password(more):
        (tmp_path / "gridhop.toml").write_text(f"{template()}\n{entry('a', more)}")
        cli("init")
        return cli("bridge", "list").stdout.split()[-1]

    first, short = password(""), password("password_digits = 20")
    assert (len(first), len(short), password("password_digits = 20"), password("")) == (32, 20, short, short)


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_the_bridge_tells_of_refused_chargers_and_serves_frames_and_leaves_a_will(kind, spawn, stack, tmp_path):
    entries = entry("a", 'identity = "SN 1:2"') + entry("open", "password = false")
    site = WithChargers(kind, tmp_path, spawn, stack, entries, ocpp='trusted_networks = ["127.0.0.1"]')
    site.start("broker", "bridge").wait_for_bridge()
    probe, key = site.probe("operator", "bridge/status", "answers/+"), site.logins.get("a").password.encode()
    url = f"ws://127.0.0.1:{site.ocpp_port}/open"

    async def refused(session):
        for id in ("SN 1:2", "other"):
            with pytest.raises(aiohttp.WSServerHandshakeError):
                await dial(session, site, id, password=b"guess")
        with pytest.raises(aiohttp.WSServerHandshakeError):
            await session.ws_connect(url, headers={"X-Forwarded-For": "203.0.113.1"})

    async def let_in(session):
        async with dial(session, site, "SN 1:2", password=key) as first, session.ws_connect(url) as second:
            for socket in (first, second):
                await socket.send_str(HEARTBEAT)
                await socket.receive()

    def wait_for_list(*expected):
        listed = lambda status: {(e["identity"], e["why"]) for e in status.get("turned_away", ())}  # noqa: E731
        wait_for(lambda: [listed(status) for status in probe.seen("bridge/status")[-1:]] == [set(expected)])

    with_session(refused)
    wait_for_list(("SN 1:2", "wrong_password"), ("open", "wrong_password"), ("other", "unknown_id"))
    with_session(let_in)
    wait_for_list(("other", "unknown_id"))
    frames = probe.ask("devices/a/command", {"do": "frames"}, "answers/a")["frames"][::-1]
    texts = [frame["text"][:9] for frame in frames]
    assert [*texts[:4], texts[-1]] == ["refused a", "connected", HEARTBEAT[:9], '[3,"1",{"', "disconnec"]
    site.running["bridge"].kill()
    probe.wait("bridge/status", lambda status: not status["online"])
    site.probe("operator").wait_retained("bridge/status")


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_the_bridge_works_on_a_broker_whose_rules_forbid_its_status(kind, monkeypatch, spawn, stack, tmp_path):
    for action, names in access_rules._rules()["bridge"].items():
        monkeypatch.setitem(access_rules._rules()["bridge"], action, [n for n in names if "bridge/" not in n])
    site = WithChargers(kind, tmp_path, spawn, stack, entry("a"))
    stack.enter_context(Broker(load_config(site.path), mosquitto=kind == "mosquitto").run())
    wait_for(lambda: accepts_connections(site.port))
    probe = site.probe("operator", "bridge/status", "sites/depot/report/a")
    site.start("site", "bridge").wait_for_bridge()
    client = site.client("a", ChargerTraits(max_a=16))
    with Running([client]) as running:
        running.do(client.charger.plug_in, car())
        probe.wait("sites/depot/report/a", lambda report: report.get("draw_w") == 11_040)
    assert not probe.seen("bridge/status")


def test_a_charger_that_floods_or_sends_too_much_holds_up_no_other(spawn, stack, tmp_path):
    site = WithChargers("nats", tmp_path, spawn, stack, entry("loud") + entry("calm")).start("bridge").wait_for_bridge()

    async def answers(socket, count):
        seen = 0
        while seen < count:
            seen += json.loads(await socket.receive_str())[0] == 3

    async def work(session):
        async with dial(session, site, "loud") as loud, dial(session, site, "calm") as calm:
            for _ in range(5000):
                await loud.send_str(HEARTBEAT)
            flood = asyncio.create_task(answers(loud, 5000))
            for _ in range(50):
                await calm.send_str(HEARTBEAT)
                await answers(calm, 1)
            await calm.send_str(" " * 300_000)
            while not calm.closed:
                await calm.receive()
            assert not flood.done()
            flood.cancel()

    with_session(work)
    wait_for(lambda: "loud sends more than 20 frames a second" in site.running["bridge"].log.read_text())


def test_a_car_charges_over_tls_and_the_commissioning_test_names_a_refusal(cli, spawn, stack, tmp_path):
    files = 'certificate = "gridhop-state/tls/broker.pem"\nkey = "gridhop-state/tls/broker.key"'
    site = WithChargers("mosquitto", tmp_path, spawn, stack, entry("good") + entry("bad"), fuse_a=32, ocpp=files)
    cli("init", "--tls", "127.0.0.1")
    site.start().wait_for_bridge()
    tls = ssl.create_default_context(cafile=tmp_path / "gridhop-state/tls/ca.pem")
    good, bad = (
        site.client(id, ChargerTraits(max_a=16, quirks=frozenset(quirks)), scheme="wss", tls=tls)
        for id, quirks in (("good", ()), ("bad", ["refuses_profiles"]))
    )
    probe = site.probe("operator", "sites/depot/#")
    with Running([good, bad]) as running:
        probe.wait("sites/depot/status", lambda status: "uncontrolled" in status.get("alarms", ()))
        for client in (good, bad):
            running.do(client.charger.plug_in, car())
        probe.wait("sites/depot/report/good", lambda report: report.get("draw_w") == 11_040)
        said = cli("bridge", "test", "bad", status=1)
    assert "FAILS   limit   The charger answered a profile with Rejected" in said.stdout


@pytest.mark.parametrize("kind", KINDS)
def test_relays_heat_by_a_standing_request_on_our_broker_and_on_their_owners(kind, mosquitto, spawn, stack, tmp_path):
    def relay_entry(id, kind, more=""):
        return f'[[relays]]\nid = "{id}"\nsite = "depot"\nkind = "{kind}"\ntopic = "{id}-t"\nkw = 1\n{more}\n'

    entries = (
        relay_entry("a", "shelly")
        + relay_entry("b", "tasmota")
        + relay_entry("c", "shelly", f'broker = "{mosquitto.url}"')
    )
    standing = "standing = [" + ", ".join(f'{{ device = "{id}", kwh = 6, by = "06:00" }}' for id in "abc") + "]"
    site = WithChargers(kind, tmp_path, spawn, stack, entries, site=standing).start("broker")
    relays, probes = [], [site.probe("a"), site.probe("b"), stack.enter_context(Probe(mosquitto.port))]
    for id, probe, make in zip("abc", probes, (SimulatedShelly, SimulatedTasmota, SimulatedShelly), strict=True):
        relays.append(relay := make(f"{id}-t", 1000, probe.client.publish))
        probe.client.on_message = lambda _c, _d, message, relay=relay: relay.hear(message.topic, message.payload)
        probe.subscribe(relay.filters)
    watcher = site.probe("operator", "sites/depot/#")
    site.start("site", "bridge")
    wait_for(lambda: all(relay.is_on for relay in relays))
    watcher.wait("sites/depot/status", lambda status: status.get("load_w") == 3000)
    probes[0].client.publish("cmnd/b-t/Power1", b"0").wait_for_publish(10)  # one relay may not switch another
    probes[0].send("sites/depot/report/b", {"boot": "forged", "seq": 1, "mode_w": 0})
    seen = len(watcher.seen("sites/depot/report/a"))
    keep_trying(lambda: relays[0].switch(is_on=False), lambda: len(watcher.seen("sites/depot/report/a")) > seen)
    assert relays[1].switchings == 1
    assert "forged" not in [report["boot"] for report in watcher.seen("sites/depot/report/b")]


RELAY = '[[relays]]\nid = "r"\nsite = "depot"\nkind = "shelly"\nkw = 1\n'


@pytest.mark.parametrize(
    ("lines", "complaint"),
    [
        ("", "there are no [[chargers]] or [[relays]]"),
        (entry("a").replace("depot", "depo"), "chargers[0].site: unknown site 'depo'; did you mean 'depot'?"),
        (entry("a", 'circuit = "shed"'), "chargers[0].circuit: unknown circuit 'shed'"),
        (entry("a", "phases = [1, 4]"), "chargers[0].phases: unknown phase 4"),
        (entry("a") + entry("a-c2"), "chargers[1].id: 'a-c2' is already the name of chargers[0]"),
        (entry("mall"), "'mall' is already the name of a site"),
        (entry("a") + entry("b", 'identity = "a"'), "chargers[1].identity: already used by chargers[0]"),
        (entry("a", "password = false"), "chargers[0].password: false lets anyone on the network pose"),
        (entry("a") + '[ocpp]\ntrusted_networks = ["lan"]', "trusted_networks[0]: expected an address or a network"),
        (entry("a") + '[ocpp]\ntrusted_networks = ["0.0.0.0/0"]', "is the whole internet"),
        (entry("a", "connectors = [{}, { phases = [4] }]"), "chargers[0].connectors[1].phases: unknown phase 4"),
        (entry("a", 'connectors = [{ circuit = "x" }]'), "chargers[0].connectors[0].circuit: unknown circuit 'x'"),
        (entry("a", "shared_a = 5"), "chargers[0].shared_a: 5 is below min_a"),
        (entry("a", "shared_a = 10\nsafe_a = 6"), "is below the connectors' safe_a, 12 A together"),
        (entry("a", "safe_a = 3"), "safe_a: expected 0, or from 6 to 16"),
        (entry("a", 'quirks = { units = "W" }'), "quirks.units: unknown key; did you mean 'unit'?"),
        (entry("a") + '[ocpp]\nlisten = "9000"', "ocpp.listen: expected HOST:PORT"),
        (entry("a") + '[ocpp]\nlisten = "0.0.0.0:9000"', "ocpp.listen: beyond loopback it needs `certificate`"),
        (RELAY + 'topic = "a/#"', "relays[0].topic: expected one topic"),
        (RELAY + 'topic = "gridhop"', "outside gridhop/"),
    ],
)
def test_a_bad_configuration_names_the_field(cli, tmp_path, lines, complaint):
    (tmp_path / "gridhop.toml").write_text(f"{template()}\n{lines}")
    assert complaint in cli("bridge", status=2).stderr
