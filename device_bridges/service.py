"""Runs the bridge in real time, connected to the MQTT brokers and to the chargers' WebSockets."""

import asyncio
import logging
import ssl
import time
from collections.abc import Callable, Sequence
from functools import partial

from aggregator_service.mqtt.broker_address import BrokerAddress
from aggregator_service.mqtt.link import Link, monotonic_ms
from aggregator_service.settings.config import Config
from aggregator_service.storage.store import Store, StoreError
from aggregator_service.storage.wall_clock import WallClock
from device_bridges.bridge import Bridge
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
    server, addresses = Server(bridge, password_of, failures.append), {r: r.config.address() for r in bridge.relays}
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
    subscribed, told = -1, dict.fromkeys(links, "")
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
            for address, link in links.items():
                state = f"connected to {link.broker}" if link.connected else link.failure
                if state != told[address] and not link.is_greeting:
                    told[address] = state
                    log.log(logging.INFO if link.connected else logging.WARNING, "the bridge: %s", state)
            await asyncio.sleep(TICK_S)
        raise failures[0]
    finally:
        await server.close()
        await asyncio.gather(*(link.close() for link in links.values()))
