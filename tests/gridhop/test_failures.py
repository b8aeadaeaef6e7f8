"""Real processes that are killed, doubled and flooded."""

import itertools
import json
import os
import shutil
import signal
import sys
import time

import pytest

from gridhop.processes import child
from tests.support.brokers import KINDS
from tests.support.builders import report
from tests.support.secured import Secured
from tests.support.tools import children_of, wait_for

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
    logins, told = Logins(load_config(Path(config))), None
    devices = [SimulatedDevice(Profile({"device": n, "site": "depot"}), logins.brokers(n), monotonic_ms) for n in names]
    wish = {"id": "r", "energy_wh": 50_000, "due_ms": 90_000_000 - int(time.time() * 10) % 10**7, "modes_w": [11_000]}
    for device in devices:
        device.agent.start(Request(wish), monotonic_ms())
    with open(log, "a", buffering=1) as file:
        while True:
            if (output_w := sum(device.agent.output_w for device in devices)) != told:
                print(time.time(), names[0], told := output_w, file=file)
            for device in devices:  # only now may a report confirm the change, as on a board
                device.step()
            await asyncio.sleep(0.01)

asyncio.run(main(*sys.argv[1:]))
"""


@pytest.mark.parametrize("kind", KINDS)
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
    running = {part: start() for part, start in starters.items()}
    devices("sim-003", "sim-004")  # these live through it all, and compete for the same power
    with secured.probe("operator", "sites/depot/status") as probe:
        full = probe.wait("sites/depot/status", lambda s: (s.get("devices"), s.get("load_w")) == (4, CAP_W))
    for order in itertools.permutations(starters):
        for part in order:
            kill(part)
            time.sleep(0.2)
        began = time.time()
        running = {part: starters[part]() for part in order}
        with secured.probe("operator", "sites/depot/status") as probe:
            # NATS keeps the dead site's retained status, which must not start the clock.
            probe.wait("sites/depot/status", lambda s, old=full["instance"]: s["online"] and s["instance"] != old)
            wait_for(
                lambda began=began: any(
                    line.split()[1] == "sim-001" and float(line.split()[0]) > began
                    for line in log.read_text().splitlines()
                )
            )
            probe.messages.clear()
            # Within two leases of every process running again; the status itself may be half a second behind.
            full = probe.wait(
                "sites/depot/status",
                lambda s: (s["devices"], s["load_w"], s["open"]) == (4, CAP_W, 4),
                2 * LEASE_S + 0.5,
            )
            assert full["held_w"] == CAP_W
    assert max(total_w for _, total_w in totals()) == CAP_W


@pytest.mark.parametrize("kind", KINDS)
def test_a_second_process_refuses_to_start_here_or_on_another_host(kind, tmp_path, spawn, stack, cli):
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


# Publishes one report over and over, as fast as the socket takes it, for a bounded time.
FLOODER = """
import sys, time, paho.mqtt.client as paho
port, password, topic, payload = sys.argv[1:]
client = paho.Client(paho.CallbackAPIVersion.VERSION2)
client.username_pw_set("sim-001", password)
client.connect("127.0.0.1", int(port))
while not client.is_connected():
    client.loop(0.1)
body = len(topic).to_bytes(2) + topic.encode() + payload.encode()
burst, socket = (bytes([0x30, len(body)]) + body) * 500, client.socket()
socket.setblocking(True)
ends = time.time() + 30
while time.time() < ends:
    socket.sendall(burst)
    time.sleep(0.005)
"""


@pytest.mark.parametrize("kind", KINDS)
def test_a_flooding_device_does_not_hold_up_the_others(kind, tmp_path, spawn, stack):
    secured = Secured(kind, tmp_path, spawn, stack)
    secured.start_broker()
    secured.spawn("serve", "--site", "depot")
    known = secured.probe("sim-002", "devices/sim-002/#", "sites/depot/status")
    known.wait("sites/depot/status")
    known.send("sites/depot/report/sim-002", report())
    known.wait("devices/sim-002/grant/depot")
    flood = (
        secured.port,
        secured.logins.get("sim-001").password,
        "gridhop/v1/sites/depot/report/sim-001",
        json.dumps(report(request=None)),
    )
    flooder = stack.enter_context(child([sys.executable, "-c", FLOODER, *map(str, flood)]))
    known.wait("sites/depot/status", lambda status: "flood" in status["alarms"])

    def answered(probe, name, seq):
        probe.send(f"sites/depot/report/{name}", report(seq))
        time.sleep(0.3)
        return any(grant["seq"] == seq for grant in probe.seen(f"devices/{name}/grant/depot"))

    wait_for(lambda: answered(known, "sim-002", 2))
    for seq in range(3, 23):  # from here on, nothing needs repeating
        known.send("sites/depot/report/sim-002", report(seq))
        known.wait("devices/sim-002/grant/depot", lambda grant, seq=seq: grant["seq"] == seq)
    newcomer = secured.probe("sim-003", "devices/sim-003/#")
    wait_for(lambda: answered(newcomer, "sim-003", 1))
    assert flooder.poll() is None
