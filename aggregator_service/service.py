"""A site on the network, in real time."""

import asyncio
import contextlib
import logging
import secrets
from collections.abc import Sequence

from aggregator_service.broker_address import BrokerAddress
from aggregator_service.link import Link, monotonic_ms
from aggregator_service.site import Site
from aggregator_service.site_settings import SiteSettings

log = logging.getLogger(__name__)

TICK_S = 0.05


async def serve(settings: SiteSettings, brokers: Sequence[BrokerAddress], *, first_start: bool) -> None:
    """Run until cancelled."""
    site = Site(settings, secrets.token_hex(4), monotonic_ms(), first_start=first_start)
    mail = asyncio.Event()

    def receive(topic: str, payload: bytes, retained: bool) -> None:
        site.receive(topic, payload, monotonic_ms(), retained)
        mail.set()

    link = Link(brokers, f"gridhop-site-{site.instance}", receive, site.connected, site.will)
    link.subscribe(site.subscriptions())
    told = ""
    try:
        while True:
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(TICK_S):
                    await mail.wait()
            mail.clear()
            for message in site.tick(monotonic_ms()):
                link.publish(message.topic, message.payload, message.retain)
            state = "serving" if link.connected else link.failure
            if state != told:
                log.log(logging.INFO if link.connected else logging.WARNING, "%s: %s", settings.id, told := state)
    finally:
        await link.close()
