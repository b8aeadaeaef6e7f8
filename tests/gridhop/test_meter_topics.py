"""Meters and the cap signal through real brokers: access rules, polls, odd topics, and brokers of their own."""

import json

import pytest

from gridhop import certificates
from gridhop.processes import free_port
from tests.support.brokers import KINDS, Broker
from tests.support.installations import install
from tests.support.probe import Probe
from tests.support.secured import Secured
from tests.support.tools import keep_trying, wait_for

STATUS, SUPPLY = "sites/depot/status", "sites/depot/supply"
CIRCUITS = 'circuits = [{ id = "main", max_a = 63 }, { id = "shed", max_a = 16 }, { id = "barn", max_a = 16 }]'


def with_depot(text, lines):
    return text.replace('id = "depot"', f'id = "depot"\n{lines}', 1)


@pytest.fixture(params=KINDS)
def start(request, tmp_path, spawn, stack, cli):
    """An installation whose depot has these lines and runs, with an operator who watches, and a meter's login."""

    def start(lines):
        secured = Secured(request.param, tmp_path, spawn, stack, lambda text: with_depot(text, lines), lease_seconds=3)
        cli("user", "add", "m1", "--role", "meter", "--site", "depot")
        secured.broker = secured.start_broker()
        secured.watcher, secured.meter = secured.probe("operator", "sites/depot/+"), secured.probe("m1")
        secured.site = secured.spawn("serve", "--site", "depot")
        return secured

    return start


def says_until(sender, messages, watcher, **status):
    def is_shown():
        for topic, payload in messages.items():
            sender.client.publish(topic, payload)
        return any(status.items() <= seen.items() for seen in watcher.seen(STATUS))

    return wait_for(is_shown, what=lambda: f"{status}; the last was {watcher.seen(SUPPLY)[-1:]}")


def powers(supply):
    return [meter["power_w"] for meter in supply["meters"]]


def test_several_meters_are_polled_under_the_access_rules(start):
    secured = start(f"""{CIRCUITS}
meters = [
    {{ kind = "shelly-pro-3em", topic = "pro", worst_case_a = 20, poll_seconds = 0.2 }},
    {{ kind = "tasmota", topic = "plug", worst_case_a = 5, poll_seconds = 0.2, circuit = "shed" }},
    {{ kind = "victron", topic = "c0", worst_case_a = 5, poll_seconds = 0.2, circuit = "barn", phases = [2] }},
]""")

    def answer(client, _data, message):
        if message.topic == "pro/rpc" and (call := json.loads(message.payload))["method"] == "EM.GetStatus":
            client.publish(f"{call['src']}/rpc", json.dumps({"result": {f"{p}_act_power": 700 for p in "abc"}}))
        elif (message.topic, message.payload) == ("cmnd/plug/Status", b"10"):
            client.publish("stat/plug/STATUS10", '{"StatusSNS": {"ENERGY": {"Power": 300}}}')
        elif message.topic == "R/c0/keepalive":
            client.publish("N/c0/system/0/Ac/Grid/L1/Power", '{"value": 40}')

    secured.meter.client.on_message = answer
    secured.meter.subscribe(["pro/rpc", "cmnd/plug/#", "R/c0/keepalive"])
    supply = secured.watcher.wait(SUPPLY, lambda supply: powers(supply) == [2100, 300, 40])
    assert [meter["fault"] for meter in supply["meters"]] == [""] * 3


@pytest.mark.parametrize("topic", ["/p1/power", "a.b//{name}/%u/"])
def test_case_18_odd_topics_are_plain_text_to_both_brokers(start, topic):
    secured = start(f'meter = {{ topic = "{topic}", worst_case_kw = 9 }}')
    assert says_until(secured.meter, {topic: "512 W"}, secured.watcher, base_w=512)


def test_case_18_a_space_works_on_mosquitto_and_is_named_on_the_embedded_broker(start):
    topic = "zigbee2mqtt/Main Meter"
    secured = start(f'meter = {{ topic = "{topic}", worst_case_kw = 9, poll = [{{ topic = "{topic}/get" }}] }}')
    if secured.kind == "mosquitto":
        secured.meter.subscribe([f"{topic}/get"])
        assert says_until(secured.meter, {topic: "512"}, secured.watcher, base_w=512)
        assert wait_for(lambda: secured.meter.messages)[0][0] == f"{topic}/get"
        return
    fault = secured.watcher.wait(SUPPLY, lambda supply: "space" in supply["meters"][0]["fault"])["meters"][0]["fault"]
    secured.watcher.wait(STATUS, lambda status: status.get("serial", 0) > 3)
    assert all(status["online"] for status in secured.watcher.seen(STATUS))
    assert topic in fault
    assert fault in secured.site.log.read_text()
    assert f"cannot carry the space in '{topic}'" in secured.broker.log.read_text()


def test_case_18_changed_topics_need_no_restart_of_the_broker(start):
    secured = start('meter = { topic = "old", worst_case_kw = 9 }')
    says_until(secured.meter, {"old": "100"}, secured.watcher, base_w=100)
    secured.site.terminate()
    secured.site.wait(10)
    text = secured.path.read_text()
    secured.path.write_text(text + "[half")
    wait_for(lambda: "stay as they were" in secured.broker.log.read_text())
    secured.path.write_text(with_depot(text.replace('"old"', '"new"'), 'cap_signal = { topic = "dim", silent_kw = 1 }'))
    secured.spawn("serve", "--site", "depot")
    assert says_until(secured.meter, {"new": "200", "dim": "4.2 kW"}, secured.watcher, base_w=200, cap_w=4200)


def test_a_refused_subscription_is_named_and_tried_again(tmp_path, spawn, stack, cli):
    entry = 'meter = { topic = "old", worst_case_kw = 9 }'
    secured = Secured("nats", tmp_path, spawn, stack, lambda text: with_depot(text, entry), lease_seconds=3)
    cli("user", "add", "m1", "--role", "meter", "--site", "depot")
    secured.start_broker()
    watcher, ahead = secured.probe("operator", "sites/depot/+"), tmp_path / "ahead.toml"
    ahead.write_text(secured.path.read_text().replace('"old"', '"new"'))
    spawn("serve", "--site", "depot", "-c", ahead)
    watcher.wait(SUPPLY, lambda supply: "refuses 'new': its access rules" in supply["meters"][0]["fault"])
    secured.path.write_text(ahead.read_text())
    assert says_until(secured.probe("m1"), {"new": "200"}, watcher, base_w=200)


def test_a_meter_and_a_signal_share_one_connection_to_another_broker(mosquitto, tmp_path, spawn, stack):
    certificates.issue(tmp_path / "tls", ["127.0.0.1"])
    port, log = free_port(), tmp_path / "other.log"
    listener = f"listener {port} 127.0.0.1\ncertfile {tmp_path}/tls/broker.pem\nkeyfile {tmp_path}/tls/broker.key"
    other = Broker("mosquitto", tmp_path / "other", f"log_dest file {log}\nlog_type all\n{listener}\n")
    stack.callback(other.stop)
    there = f'broker = "mqtts://reader:s3cret@127.0.0.1:{port}", ca = "tls/ca.pem"'
    lines = f'meter = {{ topic = "m", worst_case_kw = 9, {there} }}\n'
    lines += f'cap_signal = {{ topic = "dim", silent_kw = 20, {there} }}'
    path = install(tmp_path, mosquitto.port, lease_seconds=3)
    path.write_text(with_depot(path.read_text(), lines))
    watcher = stack.enter_context(Probe(mosquitto.port, "sites/depot/+"))
    site = spawn("serve", "--site", "depot", "-c", path, "--verbose")
    watcher.wait(SUPPLY, lambda supply: "cannot hear m: cannot reach the broker" in supply["meters"][0]["fault"])
    watcher.client.publish("dim", "0")
    sender = stack.enter_context(Probe(other.start().port))
    says_until(sender, {"m": "700", "dim": "11000"}, watcher, base_w=700, cap_w=11_000)
    site.terminate()
    assert site.wait(10) == 0
    assert {status.get("cap_w") for status in watcher.seen(STATUS) if status["online"]} == {20_000, 11_000}
    assert log.read_text().count("u'reader'") == 1
    written = [site.log, *(file for file in (tmp_path / "gridhop-state").rglob("*") if file.is_file())]
    assert not [file for file in written if b"s3cret" in file.read_bytes()]
    assert not [payload for _, payload in watcher.messages if b"s3cret" in payload]


def test_a_ca_that_cannot_be_used_stops_the_site_at_once(cli, tmp_path):
    path = install(tmp_path, free_port())
    entry = f'meter = {{ topic = "m", worst_case_kw = 9, broker = "mqtts://127.0.0.1:{free_port()}", ca = "no.pem" }}'
    path.write_text(with_depot(path.read_text(), entry))
    assert "no.pem: cannot use it as a CA" in cli("serve", "--site", "depot", status=2).stderr
    assert "no meter or cap_signal" in cli("user", "add", "m", "--role", "meter", "--site", "depot", status=2).stderr


@pytest.mark.slow
def test_check_beside_a_running_site_shows_the_battery_that_the_meters_login_publishes(tmp_path, spawn, stack, cli):
    entry = 'meter = { topic = "grid", worst_case_kw = 9, battery = { topic = "home/battery", invert = true } }'
    secured = Secured("nats", tmp_path, spawn, stack, lambda text: with_depot(text, entry), lease_seconds=3)
    cli("user", "add", "m1", "--role", "meter", "--site", "depot")
    secured.start_broker()
    watcher, meter = secured.probe("operator", "sites/depot/+"), secured.probe("m1")
    spawn("serve", "--site", "depot")
    says_until(meter, {"grid": "20"}, watcher, base_w=20)
    check = spawn("check")
    messages = {"grid": "20", "home/battery": "-3000"}
    keep_trying(lambda: [meter.client.publish(*each) for each in messages.items()], lambda: check.poll() is not None)
    assert "ok      meter depot/main: 0.02 kW. The battery discharges at 3.00 kW" in check.log.read_text()
