"""A site on the network, in real time."""

import asyncio
import logging
import secrets
import time
from collections.abc import Sequence

from aggregator_service.flood_gate import FloodGate
from aggregator_service.meter_feeds import MeterFeeds
from aggregator_service.mqtt.broker_address import BrokerAddress
from aggregator_service.mqtt.link import Link, monotonic_ms
from aggregator_service.price_feed import keep_fetched
from aggregator_service.settings.site_settings import SiteSettings
from aggregator_service.site.state_machine import Site
from aggregator_service.site_claim import SecondProcessError, SiteClaim
from aggregator_service.storage.store import Store, StoreError
from aggregator_service.storage.wall_clock import WallClock

log = logging.getLogger(__name__)

TICK_S = 0.05


async def serve(settings: SiteSettings, store: Store, brokers: Sequence[BrokerAddress]) -> None:
    """Run until cancelled."""
    site = Site(settings, store, WallClock(time.time, monotonic_ms()), monotonic_ms())
    site.instance = secrets.token_hex(4)
    claim, loop, wake = SiteClaim(site), asyncio.get_running_loop(), asyncio.Event()
    feeds = MeterFeeds(site.supply, wake.set)
    feed, prices = settings.tariff and settings.tariff.feed, site.tariff and site.tariff.prices
    fetching = loop.create_task(keep_fetched(feed, prices)) if feed and prices and feed.kind != "mqtt" else None
    failures: list[StoreError] = []

    def receive(topic: str, payload: bytes, retained: bool) -> None:
        try:
            if topic not in claim.filters:
                site.receive(topic, payload, monotonic_ms(), retained)
            elif not retained:
                claim.receive(topic, payload, monotonic_ms())
        except StoreError as error:
            failures.append(error)
        wake.set()

    def connected() -> None:
        site.connected()
        feeds.own.connected()
        claim.connected(monotonic_ms())

    link = Link(brokers, receive, connected, site.will)
    always = [*site.other_filters(), *feeds.own.filters(), *claim.filters]
    gate = FloodGate(site, link, always, lambda: Link(brokers, receive))
    told, is_second, busy_ms = "", False, 0
    try:
        while not failures:
            timer = loop.call_later(TICK_S, wake.set)
            await wake.wait()
            timer.cancel()
            await _catch_up(wake, busy_ms)
            now_ms = monotonic_ms()
            messages = claim.tick(now_ms)
            if claim.serving(now_ms):
                feeds.tend(link, now_ms)
                messages += site.tick(now_ms)
            link.publish_all(messages)
            busy_ms = monotonic_ms() - now_ms
            await gate.review(now_ms)
            state = "connected" if link.connected else link.failure
            if state != told:
                log.log(logging.INFO if link.connected else logging.WARNING, "%s: %s", settings.id, told := state)
        raise failures[0]
    except SecondProcessError:
        is_second = True
        raise
    finally:
        if fetching:
            fetching.cancel()
        await gate.close()
        await link.close(leave_will=not is_second)
        await feeds.close()


async def _catch_up(wake: asyncio.Event, busy_ms: int) -> None:
    """Read messages for up to as long as the last tick took, so that a slow disk causes no growing backlog."""
    ends_ms = monotonic_ms() + busy_ms
    while wake.is_set() and monotonic_ms() < ends_ms:
        wake.clear()
        await asyncio.sleep(0)  # the loop polls the sockets after this task's turn,
        await asyncio.sleep(0)  # so what it reads shows only after the next
    wake.clear()
