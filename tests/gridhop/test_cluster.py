"""Sites and devices over three NATS nodes, one of which is killed."""

import asyncio
import os
import signal
import time

import pytest

from aggregator_service.mqtt.link import monotonic_ms
from aggregator_service.settings.config import load_config
from device_firmware.profile import Profile
from device_firmware.request import Request
from gridhop.installation import create, issue_certificate, template
from gridhop.logins import Logins
from sim_devices.device import SimulatedDevice
from sim_devices.fleet import device_names
from tests.support.builders import need
from tests.support.tools import PATIENCE_S, accepts_connections, children_of, reserve_port, wait_for

CAP_W = 50_000


@pytest.mark.parametrize("scheme", ["mqtt", "mqtts"])
@pytest.mark.slow
def test_the_cap_holds_and_everyone_carries_on_when_a_node_dies(tmp_path, spawn, scheme):
    ports = [reserve_port() for _ in range(3)]
    urls = [f"{scheme}://127.0.0.1:{port}" for port in ports]
    cluster = [reserve_port() for _ in urls]
    text = template("127.0.0.1").replace("0.0.0.0", "127.0.0.1")
    text = text.replace('"mqtts://127.0.0.1:8883"', f"{urls}\ncluster_ports = {cluster}")
    path = tmp_path / "gridhop.toml"
    issue_certificate(create(path, text.replace("lease_seconds = 30", "lease_seconds = 3")), [])
    nodes = [spawn("broker", "-c", path, "--node", number) for number in (1, 2, 3)]
    spawn("serve", "-c", path)
    wait_for(lambda: all(map(accepts_connections, ports)))  # or the devices would all gather on the first
    asyncio.run(drive(Logins(load_config(path)), urls, nodes))


async def drive(logins, urls, nodes):
    devices = [
        SimulatedDevice(Profile({"device": name, "site": ("depot", "mall")[n % 2]}), logins.brokers(name), monotonic_ms)
        for n, name in enumerate(device_names(30))
    ]
    peak_w = 0

    async def run_until(condition):
        nonlocal peak_w
        ends = time.monotonic() + PATIENCE_S
        while not condition():
            assert time.monotonic() < ends, str([(d.link.connected, d.agent.reason) for d in devices])
            for device in devices:
                device.step()
            peak_w = max(peak_w, *loads_w())
            await asyncio.sleep(0.01)

    def loads_w():
        return [sum(d.agent.output_w for d in devices if d.agent.site == site) for site in ("depot", "mall")]

    def ask(name, urgent):
        for number, device in enumerate(devices):
            device.agent.start(
                Request(need(id=name, due_ms=(3 if number in urgent else 20) * 3_600_000)), monotonic_ms()
            )
        return lambda: all(
            d.agent.lease.answered and bool(d.agent.output_w) == (n in urgent) for n, d in enumerate(devices)
        )

    try:
        await run_until(ask("before", range(10)))
        victim = max(range(3), key=lambda n: sum(str(d.link.broker) == urls[n] for d in devices))
        stranded = [device for device in devices if str(device.link.broker) == urls[victim]]
        served = ask("after", range(20, 30))  # all the power must change hands while the node goes down
        os.kill(children_of(nodes[victim])[0], signal.SIGKILL)
        await run_until(
            lambda: served() and all(d.link.connected and str(d.link.broker) != urls[victim] for d in stranded)
        )
        assert (peak_w, loads_w()) == (CAP_W, [CAP_W, CAP_W])
    finally:
        await asyncio.gather(*(device.link.close() for device in devices))
    assert 10 <= len(stranded) < 30
