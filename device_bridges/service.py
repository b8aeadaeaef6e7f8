"""Runs the bridge in real time, connected to the MQTT brokers and to the chargers' WebSockets."""

import asyncio
import logging
import ssl
import time
from collections.abc import Callable, Sequence
from functools import partial

from aggregator_service.mqtt.broker_address import BrokerAddress
from aggregator_service.mqtt.link import Link, monotonic_ms
from aggregator_service.protocol import topics
from aggregator_service.protocol.messages import OFFLINE, Message
from aggregator_service.settings.config import Config
from aggregator_service.storage.store import Store, StoreError
from aggregator_service.storage.wall_clock import WallClock
from device_bridges.bridge import Bridge
from device_bridges.bridge_status import StatusBoard
from device_bridges.charger_server import Server
from device_bridges.memory import Memory
from device_bridges.relays.relay import Relay

log = logging.getLogger(__name__)

TICK_S = 0.2  # work is done in batches, which costs far less than waking for each message


async def serve(
    config: Config,
    store: Store,
    brokers: Sequence[BrokerAddress],
    password_of: Callable[[str], str],
    tls: ssl.SSLContext | None,
) -> None:
    """Run until cancelled."""
    bridge = Bridge(config, Memory(store, WallClock(time.time, monotonic_ms()), monotonic_ms()), monotonic_ms())
    failures: list[StoreError] = []
    server = Server(bridge, password_of, config.ocpp.networks(), failures.append)
    addresses = {relay: relay.config.address() for relay in bridge.relays}
    listeners: dict[BrokerAddress | None, dict[str, list[Relay]]] = {None: {}}  # None is Gridhop's own broker
    for relay, address in addresses.items():
        for topic in relay.driver.topics:
            listeners.setdefault(address, {}).setdefault(topic, []).append(relay)

    def receive(address: BrokerAddress | None, topic: str, payload: bytes, retained: bool) -> None:
        for relay in () if retained else listeners[address].get(topic, ()):
            relay.hear(topic, payload, monotonic_ms())
        if address is None:
            bridge.receive(topic, payload, monotonic_ms(), retained)

    own = Link(brokers, partial(receive, None), lambda: bridge.connected(monotonic_ms()))
    links = {None: own} | {address: Link([address], partial(receive, address)) for address in listeners if address}
    for address, link in links.items():
        link.subscribe(listeners[address])
    status_link = _status_link(brokers, server.status)
    subscribed, told = -1, dict.fromkeys(links.values(), "")
    try:
        if config.chargers:
            await server.start(*config.ocpp.address(), tls)
        while not failures:
            now_ms = monotonic_ms()
            for charger in bridge.step(now_ms):
                server.flush(charger, now_ms)
            if subscribed != bridge.device_count:
                subscribed = bridge.device_count
                own.subscribe([*bridge.filters(), *listeners[None]])
            for topic, payload in bridge.reports(now_ms):
                own.publish(topic, payload)
            for relay, (topic, payload) in bridge.relay_commands(now_ms):
                links[addresses[relay]].publish(topic, payload)
            if status_link.connected and (status := server.status.news(time.time(), now_ms)):
                status_link.publish(topics.bridge_status(), status, retain=True)
            _log_changes(told)
            await asyncio.sleep(TICK_S)
        raise failures[0]
    finally:
        await server.close()
        await asyncio.gather(*(link.close() for link in (*links.values(), status_link)))


def _status_link(brokers: Sequence[BrokerAddress], status: StatusBoard) -> Link:
    """The status has a connection of its own, because a broker with older access rules may refuse or close it."""

    def hear(_topic: str, payload: bytes, _retained: bool) -> None:
        if payload == OFFLINE:  # the will of an earlier connection, which may come long after this one has begun
            status.repeat()

    link = Link(brokers, hear, status.repeat, Message(topics.bridge_status(), OFFLINE, retain=True))
    link.subscribe([topics.bridge_status()])
    return link


def _log_changes(told: dict[Link, str]) -> None:
    for link, before in told.items():
        state = f"connected to {link.broker}" if link.connected else link.failure
        if state != before and not link.is_greeting:
            told[link] = state
            log.log(logging.INFO if link.connected else logging.WARNING, "the bridge: %s", state)
