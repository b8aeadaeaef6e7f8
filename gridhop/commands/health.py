"""`gridhop health`: checks that the broker, a site or a device is alive, once or continuously."""

import argparse
import asyncio
from pathlib import Path

from aggregator_service.errors import RunError
from aggregator_service.mqtt.broker_address import BrokerAddress
from aggregator_service.mqtt.link import Link
from aggregator_service.protocol import topics
from aggregator_service.protocol.messages import OFFLINE
from aggregator_service.settings.config import Config, load_config
from gridhop.installation import add_config_argument
from gridhop.logins import OPERATOR, Logins
from gridhop.processes import run_until_stopped
from gridhop.terminal import out
from sim_devices.fleet import device_names

TOUCH_S = 2


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_config_argument(parser)
    which = parser.add_mutually_exclusive_group()
    which.add_argument("--site", help="also wait for a fresh status of this site, using its login")
    which.add_argument("--device", help="also wait for a report of this device")
    which.add_argument(
        "--watch",
        type=Path,
        metavar="FOLDER",
        help="keep running, and keep touching a file there for the broker and for each site and fleet that is heard",
    )


def run(options: argparse.Namespace) -> None:
    config = load_config(options.config)
    logins, topic = Logins(config), None
    if options.watch:
        run_until_stopped(_watch(config, logins.brokers(OPERATOR), options.watch))
        return
    if options.site:
        topic = topics.of_site(config.site(options.site).id, "status")
    elif options.device:
        topic = topics.to_site("+", "report", logins.get(options.device).name)
    run_until_stopped(_check(logins.brokers(options.site or OPERATOR), topic, config.lease_seconds))


async def _check(brokers: list[BrokerAddress], topic: str | None, wait_s: float) -> None:
    heard = asyncio.Event()
    link = Link(brokers, lambda _topic, payload, retained: None if retained or payload == OFFLINE else heard.set())
    link.subscribe([topic] if topic else [])
    try:
        await link.wait_ready(3)
        if topic:
            await asyncio.wait_for(heard.wait(), wait_s)
    except TimeoutError:
        raise RunError(f"nothing came on {topic} within a lease") from None
    finally:
        await link.close()
    out.print("healthy")


async def _watch(config: Config, brokers: list[BrokerAddress], folder: Path) -> None:
    """Keep touching a file in `folder` for the broker, and for each site and fleet that is heard.

    A container's health check then only reads a file's age, whereas starting Python would cost half a second.
    """
    names = {topics.of_site(site.id, "status"): f"site-{site.id}" for site in config.sites}
    for device in device_names(config.fleet.devices)[-3:]:
        names |= {topics.to_site(site.id, "report", device): "fleet" for site in config.sites}
    heard: set[str] = set()
    link = Link(brokers, lambda topic, payload, retained: None if retained or payload == OFFLINE else heard.add(topic))
    link.subscribe(names)
    try:
        folder.mkdir(exist_ok=True)
        while True:
            for name in {names[topic] for topic in heard} | ({"broker"} if link.connected else set()):
                (folder / name).touch()
            heard.clear()
            await asyncio.sleep(TOUCH_S)
    except OSError as error:
        raise RunError(f"{folder}: cannot write there: {error.strerror}") from error
    finally:
        await link.close()
