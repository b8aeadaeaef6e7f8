import argparse
import asyncio

from aggregator_service.errors import RunError
from aggregator_service.mqtt.broker_address import BrokerAddress
from aggregator_service.mqtt.link import Link
from aggregator_service.protocol import topics
from aggregator_service.protocol.messages import OFFLINE
from aggregator_service.settings.config import load_config
from gridhop.installation import add_config_argument
from gridhop.logins import OPERATOR, Logins
from gridhop.processes import run_until_stopped
from gridhop.terminal import out


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_config_argument(parser)
    which = parser.add_mutually_exclusive_group()
    which.add_argument("--site", help="also wait for a fresh status of this site, using its login")
    which.add_argument("--device", help="also wait for a report of this device")


def run(options: argparse.Namespace) -> None:
    config = load_config(options.config)
    logins, topic = Logins(config), None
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
