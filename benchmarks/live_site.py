"""Measures lapsed leases, memory, delay and traffic at a site with thousands of connected devices.

The site has circuits, logins and a store.
"""

import argparse
import asyncio
import random
import statistics
import tempfile
import time
from collections import Counter
from contextlib import ExitStack
from pathlib import Path

from aggregator_service.mqtt.link import monotonic_ms
from aggregator_service.protocol.units import MS_PER_HOUR
from aggregator_service.settings.config import load_config
from benchmarks.measure import cpu_s, peak_resident_mb
from device_firmware.profile import Profile
from device_firmware.request import Request
from gridhop.brokers.configured import Broker
from gridhop.logins import Logins
from gridhop.processes import child, free_port, gridhop_command
from sim_devices.device import SimulatedDevice, allow_connections
from sim_devices.fleet import device_names
from tests.support.installations import install

NEW_REQUESTS_A_SECOND = 5
TARIFF = """tariff.price_per_kwh = 0.3
tariff.periods = [{ from = "22:00", to = "06:00", price_per_kwh = 0.1 }]
tariff.demand_charge_per_kw = 10"""


class Tally:
    def __init__(self) -> None:
        self.lapses = 0
        self.delays_s: list[float] = []
        self.messages: Counter[str] = Counter()
        self.bytes: Counter[str] = Counter()

    def count(self, topic: str, payload: bytes) -> None:
        self.messages[kind := topic.split("/")[4]] += 1
        self.bytes[kind] += len(topic) + len(payload) + 5


class Watched(SimulatedDevice):
    tally: Tally
    asked_s: float | None = None
    in_lease = False

    def ask(self, rng: random.Random, number: int) -> None:
        wish = {
            "id": f"r{number}",
            "energy_wh": rng.randint(10_000, 40_000),
            "due_ms": rng.randint(4, 12) * MS_PER_HOUR,
        }
        self.agent.start(
            Request(wish | {"modes_w": [3700, 7400, 11_000], "mobile": rng.random() < 0.5}), monotonic_ms()
        )
        self.asked_s = time.monotonic()
        self.step()

    def send(self, topic: str, payload: bytes) -> None:
        self.tally.count(topic, payload)
        super().send(topic, payload)

    def receive(self, topic: str, payload: bytes, retained: bool) -> None:
        self.tally.count(topic, payload)
        super().receive(topic, payload, retained)
        if self.asked_s and self.agent.lease.answered:
            self.tally.delays_s.append(time.monotonic() - self.asked_s)
            self.asked_s = None

    def step(self) -> None:
        ends_ms = self.agent.lease.ends_ms
        self.tally.lapses += self.in_lease and (ends_ms is None or ends_ms <= monotonic_ms())
        super().step()
        self.in_lease = self.agent.lease.ends_ms is not None


async def drive(logins: Logins, count: int, seconds: float) -> Tally:
    rng, devices = random.Random(1), []
    Watched.tally = Tally()

    async def keep_stepping() -> None:
        while True:
            for first in range(0, len(devices), 250):
                for device in devices[first : first + 250]:
                    device.step()
                await asyncio.sleep(0.01)
            await asyncio.sleep(0.05)

    stepping = asyncio.create_task(keep_stepping())
    for name in device_names(count):
        devices.append(Watched(Profile({"device": name, "site": "depot"}), logins.brokers(name), monotonic_ms))
        devices[-1].ask(rng, 0)
        if len(devices) % 50 == 0:
            await devices[-1].link.wait_ready(30)
    await asyncio.sleep(12)
    assert all(device.in_lease for device in devices), "not every device got a lease"
    Watched.tally, began = Tally(), time.monotonic()
    for number in range(1, round(seconds * NEW_REQUESTS_A_SECOND) + 1):
        await asyncio.sleep(began + number / NEW_REQUESTS_A_SECOND - time.monotonic())
        rng.choice([device for device in rng.sample(devices, 20) if not device.asked_s]).ask(rng, number)
    tally, Watched.tally = Watched.tally, Tally()
    tally.delays_s += [time.monotonic() - device.asked_s for device in devices if device.asked_s]
    stepping.cancel()
    await asyncio.gather(*(device.link.close() for device in devices))
    return tally


def circuits(count: int) -> str:
    """Return the TOML for 50 nested circuits that are tighter than the cap, with every device wired to one."""
    rng = random.Random(2)
    tree = [f'{{ id = "c0", max_a = {5 * count} }}']
    tree += [
        f'{{ id = "c{n}", max_a = {count / (1.4 if n < 8 else 10):.0f}, parent = "c{(n - 1) // 7}" }}'
        for n in range(1, 50)
    ]
    lines = [f"circuits = [{', '.join(tree)}]"]
    for name in device_names(count):
        phases = rng.choice([[1], [2], [3], *[[1, 2, 3]] * 3])
        lines.append(f'wiring.{name} = {{ circuit = "c{rng.randrange(50)}", phases = {phases} }}')
    return "\n".join(lines)


def measure(count: int, seconds: float, *, is_priced: bool) -> None:
    allow_connections(count)
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        path = install(folder, free_port(), caps_kw=(4 * count, 50), devices=count)
        text = path.read_text().replace('id = "depot"', f'id = "depot"\n{circuits(count)}\n{TARIFF * is_priced}', 1)
        path.write_text(f'timezone = "UTC"\n{text}')
        stack.enter_context(Broker(config := load_config(path)).run())
        site, _ = (
            stack.enter_context(child(gridhop_command("serve", "-c", path, "--site", s.id, "--quiet")))
            for s in config.sites
        )
        tally = asyncio.run(drive(Logins(config), count, seconds))
        print(f"{count:,} devices for {seconds:g} s: {tally.lapses} lapses")
        print(f"  the site took {peak_resident_mb(site.pid):.0f} MB, and {cpu_s(site.pid):.0f} s of CPU in all")
    percentiles = statistics.quantiles(tally.delays_s, n=100, method="inclusive")
    print(f"  {len(tally.delays_s):,} first answers: median {percentiles[49]:.2f} s, p99 {percentiles[98]:.2f} s")
    for kind, number in tally.messages.most_common(3):
        print(
            f"  {kind}: {number / count / seconds:.3f} a device a second, {tally.bytes[kind] / number:.0f} bytes each"
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=600)
    parser.add_argument("--devices", type=int, action="append", help="default: 1,000 and 5,000")
    parser.add_argument("--priced", action="store_true", help="with a night rate and a demand charge")
    options = parser.parse_args()
    for count in options.devices or (1000, 5000):
        measure(count, options.seconds if count > 1000 else min(options.seconds, 100), is_priced=options.priced)


if __name__ == "__main__":
    main()
