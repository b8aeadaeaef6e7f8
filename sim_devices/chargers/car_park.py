"""Runs the configuration's simulated chargers in real time, with random cars arriving and leaving."""

import asyncio
import random
import ssl
from collections.abc import Callable
from urllib.parse import quote

import aiohttp

from aggregator_service.settings.config import Config
from sim_devices.chargers.charger import SimulatedCharger
from sim_devices.chargers.client import ChargerClient
from sim_devices.chargers.traits import ChargerTraits, Quirk
from sim_devices.physics.car import Car, CarTraits
from sim_devices.physics.wires import VOLTS

HARMLESS_QUIRKS: tuple[Quirk, ...] = ("no_zone", "watts_only", "register_restarts", "needs_remote_start", "one_period")


async def run_chargers(config: Config, password_of: Callable[[str], str], bridge_host: str | None = None) -> None:
    """Simulate the chargers that `fleet.chargers` names, until cancelled."""
    host, port = config.ocpp.address()
    host = bridge_host or ("127.0.0.1" if host in ("0.0.0.0", "::") else f"[{host}]" if ":" in host else host)
    tls = ssl.create_default_context(cafile=config.broker.ca) if config.ocpp.needs_tls else None
    async with aiohttp.ClientSession(connector=aiohttp.TCPConnector(limit=0)) as session, asyncio.TaskGroup() as tasks:
        for number, entry in enumerate(entry for entry in config.chargers if entry.id in config.fleet.chargers):
            rng = random.Random(config.fleet.seed + number)
            traits = ChargerTraits(
                version=entry.version or ("2.0.1" if number % 2 else "1.6"),
                max_a=int(entry.max_a),
                phases=len(entry.phases),
                quirks=frozenset(rng.sample(HARMLESS_QUIRKS, 2)),
                speed=config.speed,
            )
            url = f"{'wss' if tls else 'ws'}://{host}:{port}/{quote(entry.identity or entry.id, safe='')}"
            client = ChargerClient(traits, url, password_of(entry.id), tls)
            tasks.create_task(client.run(session))
            tasks.create_task(_cycle_cars(client.charger, rng))


async def _cycle_cars(charger: SimulatedCharger, rng: random.Random) -> None:
    hour_s = 3600 / charger.traits.speed
    while not charger.profiles.writes:  # the first car waits until the bridge has installed a profile
        await asyncio.sleep(0.1)
    while True:
        phases, full_wh, hours = rng.choice((1, 3, 3)), rng.randint(10_000, 40_000), rng.uniform(3, 9)
        car = CarTraits(top_w=16 * VOLTS * phases, share=0.98, taper_wh=0.9 * full_wh, full_wh=full_wh)
        charger.plug_in(Car(car), phases, rng.choice(("", *(f"tag-{number}" for number in range(9)))))
        if charger.traits.version == "2.0.1":
            charger.state_needs(round(0.9 * full_wh), hours)
        await asyncio.sleep(hours * hour_s)
        charger.unplug()
        await asyncio.sleep(rng.uniform(0.2, 1) * hour_s)
