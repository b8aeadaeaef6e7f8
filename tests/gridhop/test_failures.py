"""Real processes that are killed, doubled and flooded."""

import asyncio
import itertools
import json
import os
import shutil
import signal
import sys
import time

import paho.mqtt.client as paho
import pytest

from aggregator_service import site_claim
from aggregator_service.safety.stored_holds import vouch
from aggregator_service.service import serve
from aggregator_service.settings.config import load_config
from aggregator_service.storage.store import Store
from gridhop.processes import child
from tests.support.brokers import KINDS
from tests.support.builders import need, report
from tests.support.secured import Secured
from tests.support.tools import PATIENCE_S, children_of, wait_for

LEASE_S = 3
CAP_W = 22_000
# Four simulated devices that want twice the cap. Each change of their total output goes to a file.
DEVICES = """
import asyncio, sys, time
from pathlib import Path
from aggregator_service.settings.config import load_config
from aggregator_service.mqtt.link import monotonic_ms
from device_firmware.profile import Profile
from device_firmware.request import Request
from gridhop.logins import Logins
from sim_devices.device import SimulatedDevice

async def main(config, log, *names):
    logins, told, file = Logins(load_config(Path(config))), None, open(log, "a", buffering=1)

    def tell():
        nonlocal told
        if (output_w := sum(device.agent.output_w for device in devices)) != told:
            print(time.time(), names[0], told := output_w, file=file)

    class Device(SimulatedDevice):
        def send(self, topic, payload):
            tell()  # only then may a report confirm the change, as on a board
            super().send(topic, payload)

    devices = [Device(Profile({"device": n, "site": "depot"}), logins.brokers(n), monotonic_ms) for n in names]
    wish = {"id": "r", "energy_wh": 50_000, "due_ms": 90_000_000 - int(time.time() * 10) % 10**7, "modes_w": [11_000]}
    for device in devices:
        device.agent.start(Request(wish), monotonic_ms())
    while True:
        for device in devices:
            device.step()
        tell()
        await asyncio.sleep(0.01)

asyncio.run(main(*sys.argv[1:]))
"""


def renewals(reports):
    """How many of a device's reports had no news. It sends three of those in a lease."""
    return sum(new["seq"] > old["seq"] and new["mode_w"] == old["mode_w"] for old, new in itertools.pairwise(reports))


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.slow
def test_kill_9_of_site_broker_and_devices_in_every_order(kind, tmp_path, spawn, stack):
    secured = Secured(kind, tmp_path, spawn, stack, caps_kw=(22, 50), lease_seconds=LEASE_S, policy="earliest-deadline")
    log = tmp_path / "outputs"
    log.touch()

    def devices(*names):
        return stack.enter_context(child([sys.executable, "-c", DEVICES, str(secured.path), str(log), *names]))

    def totals():
        outputs = {}
        for at, group, output_w in sorted(
            (float(a), g, int(w)) for a, g, w in map(str.split, log.read_text().splitlines())
        ):
            outputs[group] = output_w
            yield at, sum(outputs.values())

    def kill(part):
        process = running[part]
        if part == "broker":
            os.kill(children_of(process)[0], signal.SIGKILL)
        else:
            process.kill()
        process.wait()
        if part == "devices":
            with log.open("a") as file:
                print(time.time(), "sim-001", 0, file=file)

    starters = {
        "broker": secured.start_broker,
        "site": lambda: secured.spawn("serve", "--site", "depot"),
        "devices": lambda: devices("sim-001", "sim-002"),
    }
    wills = {"site": "sites/depot/status", "devices": "presence/sim-001"}
    running = {part: start() for part, start in starters.items()}
    devices("sim-003", "sim-004")  # these live through it all, and compete for the same power
    with secured.probe("operator", "sites/depot/status") as probe:
        full = probe.wait("sites/depot/status", lambda s: (s.get("devices"), s.get("load_w")) == (4, CAP_W))
    for order in itertools.permutations(starters):
        with secured.probe("operator", *wills.values()) as probe:
            for part in order:
                kill(part)
                if running["broker"].poll() is None:
                    probe.wait(wills[part], lambda will: not will["online"])
        began = time.time()
        running = {part: starters[part]() for part in order}
        with secured.probe("operator", "sites/depot/status", "sites/depot/report/sim-003") as probe:
            # NATS keeps the dead site's retained status, which must not start the clock.
            probe.wait("sites/depot/status", lambda s, old=full["instance"]: s["online"] and s["instance"] != old)
            wait_for(
                lambda began=began: any(
                    line.split()[1] == "sim-001" and float(line.split()[0]) > began
                    for line in log.read_text().splitlines()
                )
            )
            probe.messages.clear()
            full = probe.wait(
                "sites/depot/status", lambda s: (s.get("devices"), s.get("load_w"), s.get("open")) == (4, CAP_W, 4)
            )
            assert full["held_w"] == CAP_W
            # Within two leases of every process running again, as a device that has lived through it counts them.
            assert renewals(probe.seen("sites/depot/report/sim-003")) <= 2 * 3
    assert max(total_w for _, total_w in totals()) == CAP_W


@pytest.mark.parametrize("kind", KINDS)
def test_a_second_process_refuses_to_start_here_or_on_another_host(kind, tmp_path, spawn, stack, cli, monkeypatch):
    monkeypatch.setattr(site_claim, "LISTEN_MS", PATIENCE_S * 1000)  # the second listens until the first objects
    secured = Secured(kind, tmp_path, spawn, stack)
    secured.start_broker()
    other_host = tmp_path / "other"
    shutil.copytree(tmp_path / "gridhop-state/logins", other_host / "gridhop-state/logins")
    shutil.copy(secured.path, other_host)
    first, probe = secured.spawn("serve", "--site", "depot"), secured.probe("operator", "sites/+/status")
    probe.wait("sites/depot/status")
    for config in (secured.path, other_host / "gridhop.toml"):
        assert "another process already serves" in cli("serve", "-c", config, "--site", "depot", status=1).stderr
    assert first.poll() is None
    assert probe.seen("sites/depot/status")[-1]["alarms"] == []


def test_a_damaged_store_stops_the_command_with_advice(cli, tmp_path):
    cli("init")
    (tmp_path / "gridhop-state/depot.db").write_bytes(b"not a database" * 100)
    assert "depot.db: the store is damaged" in cli("serve", "--site", "depot", status=1).stderr


def flood(secured, count):
    """Returns once the broker has queued that many reports of one device for the site."""
    client = paho.Client(paho.CallbackAPIVersion.VERSION2)
    client.username_pw_set("sim-001", secured.logins.get("sim-001").password)
    client.connect("127.0.0.1", secured.port)
    wait_for(lambda: client.loop(0.1) == 0 and client.is_connected())
    topic = b"gridhop/v1/sites/depot/report/sim-001"
    body = len(topic).to_bytes(2) + topic + json.dumps(report(request=None)).encode()
    publish, disconnect = bytes([0x30, len(body)]) + body, bytes([0xE0, 0])
    with client.socket() as connection:
        connection.settimeout(PATIENCE_S)
        connection.sendall(publish * count + disconnect)
        assert not connection.recv(1)


@pytest.mark.parametrize("kind", KINDS)
def test_a_flooding_device_does_not_hold_up_the_others(kind, tmp_path, spawn, stack):
    """A known device's report overtakes a flood that was queued before it. A newcomer's is served after the flood."""
    secured = Secured(kind, tmp_path, spawn, stack, lease_seconds=2 * PATIENCE_S)
    secured.start_broker()
    known, newcomer = secured.probe("sim-002"), secured.probe("sim-003", "devices/sim-003/#")
    operator = secured.probe("operator", "sites/depot/status", "devices/#")

    def granted(seq):
        operator.wait("devices/sim-002/grant/depot", lambda grant: grant["seq"] == seq)

    def raise_the_alarm():
        operator.wait("sites/depot/status")
        known.send("sites/depot/report/sim-002", report(1))
        granted(1)
        flood(secured, 500)
        operator.wait("sites/depot/status", lambda status: "flood" in status["alarms"])
        known.send("sites/depot/report/sim-002", report(2))
        granted(2)  # so the broker has the site's new subscriptions
        newcomer.ask("sites/depot/report/sim-003", b"junk", "devices/sim-003/refusal/depot")

    def queue_up():
        flood(secured, 40_000)  # Mosquitto drops what is beyond 50,000
        # The site refuses a report as it reads it, so this refusal marks the end of the flood.
        newcomer.send("sites/depot/report/sim-003", report(request=need(modes_w=[])))
        newcomer.send("sites/depot/report/sim-003", report())
        newcomer.sync()
        known.send("sites/depot/report/sim-002", report(3))
        known.sync()

    async def scene():
        settings = load_config(secured.path).site_settings("depot")
        site = asyncio.create_task(serve(settings, vouch(Store(None)), secured.logins.brokers("depot")))
        try:
            await asyncio.to_thread(raise_the_alarm)
            queue_up()  # in the site's own thread, so it reads nothing meanwhile
            await asyncio.to_thread(granted, 3)
            await asyncio.to_thread(operator.wait, "devices/sim-003/grant/depot")
        finally:
            site.cancel()
            await asyncio.gather(site, return_exceptions=True)

    asyncio.run(scene())
    answers = [json.loads(payload) for topic, payload in operator.messages if "/devices/" in topic]
    overtaking = next(place for place, answer in enumerate(answers) if answer.get("seq") == 3)
    end_of_flood = next(place for place, answer in enumerate(answers) if "modes_w" in answer.get("reason", ""))
    assert overtaking < end_of_flood
