"""The page for operators, followed with twenty chargers, while every part is killed in every order."""

import itertools
import re

import pytest

from aggregator_service.settings.config import load_config
from gridhop.logins import Logins
from sim_devices.chargers.client import ChargerClient
from sim_devices.chargers.traits import ChargerTraits
from sim_devices.faults.bridge_trial import QUIRKS
from sim_devices.physics.car import Car, CarTraits
from tests.support.chargers import Running, WithChargers, entry
from tests.support.relay import Relay
from tests.support.tools import REPOSITORY, accepts_connections, reserve_port, wait_for

pytestmark = pytest.mark.slow
ORDERS = ([1, 2, 3], [2, 3, 1], [3, 1, 2])
FUSE_A = 125


def test_the_chargers_page_leads_from_nothing_to_charging(cli, spawn, tmp_path):
    page, port = (REPOSITORY / "docs/chargers.md").read_text(), reserve_port()
    text = re.findall(r"(?s)```toml\n(.*?) *```", page)[0].replace("0.0.0.0:9000", f"127.0.0.1:{port}")
    (tmp_path / "gridhop.toml").write_text(f'{text}\n[broker]\nurl = "mqtt://127.0.0.1:{reserve_port()}"')
    cli("init")
    spawn("run", "-c", tmp_path / "gridhop.toml", "--port", reserve_port())
    wait_for(lambda: accepts_connections(port))
    password = Logins(load_config(tmp_path / "gridhop.toml")).get("cp-1").password
    client = ChargerClient(ChargerTraits(), f"ws://127.0.0.1:{port}/cp-1", password)
    with Running([client]) as running:
        wait_for(lambda: client.charger.profiles.writes)
        running.do(client.charger.plug_in, Car(CarTraits(top_w=22_080)))
        wait_for(lambda: round(client.charger.outlets[0].currents_a[0]) == 25)
        said = cli("bridge", "test", "cp-1").stdout
    assert re.findall(r"(?m)^holds +(\w+)", said) == ["car", "limit", "pause", "resume", "expiry"]


@pytest.mark.timeout(600)
def test_twenty_chargers_keep_to_the_fuse_whatever_is_killed_or_hangs(spawn, stack, tmp_path):
    quirks = [frozenset(QUIRKS[number : number + 2]) - {"relative_only", "no_readings"} for number in range(20)]
    entries = "".join(entry(f"cp{number}", f"phases = {ORDERS[number % 3]}") for number in range(20))
    site = WithChargers(
        "nats", tmp_path, spawn, stack, entries, FUSE_A, "lease_seconds = 12", lease_seconds=6, policy="paper"
    )
    site.start().wait_for_bridge()
    router, clients = stack.enter_context(Relay(site.ocpp_port)), []
    for number, own in enumerate(quirks):
        version = "2.0.1" if number % 2 and "no_subprotocol" not in own else "1.6"
        port = router.port if number < 6 else None
        clients.append(site.client(f"cp{number}", ChargerTraits(version=version, max_a=16, quirks=own), port))
    chargers, peak_a = [client.charger for client in clients], [0]

    def phases_a():
        terminals = [(ORDERS[n % 3], charger.outlets[0].currents_a) for n, charger in enumerate(chargers)]
        return [sum(currents_a[order.index(phase)] for order, currents_a in terminals) for phase in (1, 2, 3)]

    def watch():
        peak_a[0] = max(peak_a[0], *phases_a())

    def plug_in(number):
        phases = 1 if number % 4 == 3 else 3
        running.do(
            chargers[number].plug_in, Car(CarTraits(top_w=3680 * phases, down_delay_ms=1000)), phases, f"tag{number}"
        )

    def wait_until_served():
        everyone = lambda: all(charger.outlets[0].offered_a for charger in chargers)  # noqa: E731
        wait_for(
            lambda: everyone() and max(phases_a()) > FUSE_A - 3, 120, lambda: [c.outlets[0].offered_a for c in chargers]
        )

    def kill(part):
        site.running[part].kill()
        site.running[part].wait()
        if part == "broker":
            wait_for(lambda: not accepts_connections(site.port))

    with Running(clients, watch) as running:
        wait_for(lambda: all(charger.profiles.writes for charger in chargers))
        for number in range(20):
            plug_in(number)
        began_wh = chargers[10].outlets[0].register_wh
        for number, order in enumerate(itertools.permutations(site.running)):
            wait_until_served()
            running.do(chargers[11 + number].unplug)
            for part in order:
                kill(part)
            plug_in(11 + number)
            if number == 0:
                wait_for(lambda: not any(phases_a()))
            site.start(*order)
        wait_until_served()
        router.silent = True
        wait_for(lambda: not any(charger.outlets[0].offered_a for charger in chargers[:6]))
        wait_for(lambda: max(phases_a()) > FUSE_A - 3)
        router.silent = False
        wait_until_served()
        probe = site.probe("operator", "sites/depot/report/cp10", "devices/operator/#")
        true_wh = chargers[10].outlets[0].register_wh - began_wh
        delivered_wh = probe.wait("sites/depot/report/cp10")["request"]["delivered_wh"]
    assert peak_a[0] <= FUSE_A + 1e-6
    assert delivered_wh == pytest.approx(true_wh, abs=15)
    assert true_wh > 30
    answer = probe.ask("sites/depot/command/operator", {"do": "finished"}, "devices/operator/answer/depot")
    assert sorted(row["tag"].partition("?")[0] for row in answer["finished"]) == [f"tag{n}" for n in range(11, 17)]
