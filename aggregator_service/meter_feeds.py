"""Connects a site to its meters and its cap signal: subscriptions on any broker, MQTT polls, and Modbus."""

import asyncio
import logging
import ssl
from collections.abc import Callable

from aggregator_service.errors import InputError
from aggregator_service.mqtt.broker_address import BrokerAddress
from aggregator_service.mqtt.link import Link, monotonic_ms
from aggregator_service.supply.available import Supply
from aggregator_service.supply.cap_signal import Signal
from aggregator_service.supply.meters.faults import CONNECTION
from aggregator_service.supply.meters.reader import MeterReader

log = logging.getLogger(__name__)

RETRY_MS = 5000  # before a refused subscription is tried again, since the broker's rules may change


class BrokerFeed:
    """The meters and the cap signal that are read through one broker."""

    def __init__(self) -> None:
        self.signal: Signal | None = None
        self._filters: dict[MeterReader, list[str]] = {}
        self._poll_ms: dict[MeterReader, int] = {}
        self._retry_ms = 0
        self._signal_fault = ""

    def add(self, reader: MeterReader) -> None:
        # The embedded broker disconnects a client that publishes to a topic with a space, but only refuses a
        # subscription to it. So subscribe to such a poll topic first, to learn whether it can be used.
        doubtful = [poll.topic for poll in reader.layout.polls if " " in poll.topic]
        self._filters[reader] = [*reader.layout.topics, *doubtful]

    def filters(self) -> list[str]:
        topics = [topic for filters in self._filters.values() for topic in filters]
        return [*topics, self.signal.settings.topic] if self.signal else topics

    def connected(self) -> None:
        self._poll_ms.clear()
        for reader in self._filters:
            reader.forget()

    def hear(self, topic: str, payload: bytes, retained: bool) -> None:
        if self.signal and topic == self.signal.settings.topic:
            self.signal.hear(payload, monotonic_ms(), retained=retained)
        for reader in self._filters:
            reader.hear(topic, payload, monotonic_ms(), retained=retained)

    def tend(self, link: Link, now_ms: int) -> None:
        if not link.ready and (link.connected or link.is_greeting):
            return
        for reader, filters in self._filters.items():
            if fault := _fault(link, filters):
                reader.faults.note(CONNECTION, fault, now_ms)
            else:
                reader.faults.clear(CONNECTION)
            if link.ready and now_ms >= self._poll_ms.get(reader, now_ms):
                self._poll_ms[reader] = now_ms + round(1000 * reader.settings.value("poll_seconds"))
                for poll in reader.layout.polls:
                    if poll.topic not in link.refused:
                        link.publish(poll.topic, poll.payload.encode())
        if self.signal:
            fault = _fault(link, [self.signal.settings.topic])
            if fault and fault != self._signal_fault:
                log.warning("cap signal: %s", fault)
            self._signal_fault = fault
        if link.refused and now_ms >= self._retry_ms:
            self._retry_ms = now_ms + RETRY_MS
            link.ask_for(link.refused.intersection(self.filters()))


def _fault(link: Link, topics: list[str]) -> str:
    """Return why these topics cannot be received on the link, or "" if they can."""
    if not link.connected:
        return f"cannot hear {topics[0]}: {link.failure}" if link.failure else ""
    if (topic := next((topic for topic in topics if topic in link.refused), None)) is None:
        return ""
    cause = "its access rules may not allow it"
    if " " in topic:
        cause = "the embedded broker cannot carry a space in a topic; rename it, or use Mosquitto"
    return f"the broker at {link.broker} refuses {topic!r}: {cause}"


class MeterFeeds:
    def __init__(self, supply: Supply, wake: Callable[[], None]) -> None:
        self.own = BrokerFeed()  # the site's own broker, whose messages the site receives directly
        self._wake = wake
        self._others: dict[BrokerAddress, BrokerFeed] = {}
        self._links: dict[BrokerAddress, Link] = {}
        self._modbus: list[MeterReader] = []
        self._poller: asyncio.Task[None] | None = None
        for meter in supply.metering.meters:
            if meter.settings.modbus:
                self._modbus.append(meter.reader)
            else:
                self._feed(meter.settings.address()).add(meter.reader)
        if supply.signal:
            self._feed(supply.signal.settings.address()).signal = supply.signal

    def tend(self, own_link: Link, now_ms: int) -> None:
        """Connect to the meters, poll them and record their faults.

        Call this only in the process that serves the site: a second process must not take a meter's only connection.
        """
        self.own.tend(own_link, now_ms)
        for address, feed in self._others.items():
            if address not in self._links:
                self._links[address] = self._connect(address, feed)
            feed.tend(self._links[address], now_ms)
        if self._modbus and self._poller is None:
            from aggregator_service.modbus_poller import poll_all

            self._poller = asyncio.create_task(poll_all(self._modbus, self._wake))
        if self._poller and self._poller.done():
            self._poller.result()

    async def close(self) -> None:
        if self._poller:
            self._poller.cancel()
            await asyncio.wait([self._poller])
        await asyncio.gather(*(link.close() for link in self._links.values()))

    def _feed(self, address: BrokerAddress | None) -> BrokerFeed:
        if address is None:
            return self.own
        try:
            if address.ca:
                ssl.create_default_context(cafile=address.ca)
        except OSError as error:
            raise InputError(f"{address.ca}: cannot use it as a CA certificate: {error.strerror}") from error
        return self._others.setdefault(address, BrokerFeed())

    def _connect(self, address: BrokerAddress, feed: BrokerFeed) -> Link:
        def hear(topic: str, payload: bytes, retained: bool) -> None:
            feed.hear(topic, payload, retained)
            self._wake()

        link = Link([address], hear, feed.connected)
        link.subscribe(feed.filters())
        return link
