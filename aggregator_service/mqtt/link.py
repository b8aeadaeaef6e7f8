"""One MQTT connection that reconnects by itself: a paho client driven from the asyncio loop.

paho's own loop uses select(), which fails past a few hundred connections in one process.
"""

import asyncio
import contextlib
import itertools
import logging
import random
import secrets
import socket
import ssl
import time
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import paho.mqtt.client as paho
from paho.mqtt.enums import CallbackAPIVersion
from paho.mqtt.reasoncodes import ReasonCode

from aggregator_service.errors import InputError, RunError
from aggregator_service.mqtt.broker_address import BrokerAddress
from aggregator_service.protocol.messages import Message

log = logging.getLogger(__name__)

KEEPALIVE_S = 30
CONNECT_TIMEOUT_S = 10
MAX_BACKOFF_S = 2.0
READ_BATCH = 256  # messages from one socket before the loop serves the others


def monotonic_ms() -> int:
    return time.monotonic_ns() // 1_000_000


class Link:
    """A connection that tries the brokers in turn, and subscribes again after every reconnection.

    Messages published while it is disconnected are dropped.
    """

    def __init__(
        self,
        brokers: Sequence[BrokerAddress],
        on_message: Callable[[str, bytes, bool], None],
        on_connect: Callable[[], None] = lambda: None,
        will: Message | None = None,
    ) -> None:
        self.connected = False
        self.broker = brokers[0]  # the broker in use, or last tried
        self.failure = ""  # why the last attempt failed
        self.refused: set[str] = set()  # refused subscriptions; Mosquitto accepts even those that it will not serve
        self._brokers, self._will = brokers, will
        # The client id is unguessable, since a broker lets any user disconnect another by taking its client id.
        self._client_id = f"gridhop-{secrets.token_hex(7)}"
        self._on_message, self._on_connect = on_message, on_connect
        self._loop = asyncio.get_running_loop()
        self._client: paho.Client | None = None
        self._fd = -1
        self._filters: set[str] = set()
        self._unconfirmed: dict[int | None, list[str]] = {}  # message id -> the filters requested
        self._received = 0
        self._writing = False
        self._lost = asyncio.Event()
        self._task = asyncio.create_task(self._keep_up())

    @property
    def ready(self) -> bool:
        """Connected, with every change of subscriptions confirmed."""
        return self.connected and not self._unconfirmed

    @property
    def is_greeting(self) -> bool:
        """Whether the broker has yet to accept or refuse this connection. Until it does, `failure` is not valid."""
        return self._fd >= 0 and not self.connected

    async def wait_ready(self, timeout_s: float) -> None:
        deadline = self._loop.time() + timeout_s
        while not self.ready:
            if self._task.done():
                self._task.result()
            if self._loop.time() > deadline:
                raise RunError(self.failure or f"the broker at {self.broker} does not answer")
            await asyncio.sleep(0.005)

    def subscribe(self, filters: Iterable[str]) -> None:
        """Replace the link's subscriptions with `filters`."""
        wanted = set(filters)
        added, removed = wanted - self._filters, self._filters - wanted
        self._filters = wanted
        if self._client and self.connected and (added or removed):
            self.ask_for(added)
            if removed:
                self._unconfirmed[self._client.unsubscribe(sorted(removed))[1]] = []
            self._watch_writes()

    def ask_for(self, filters: Iterable[str]) -> None:
        """Ask the broker for some of the link's subscriptions, for the first time or after a refusal."""
        if self._client and self.connected and (names := sorted(filters)):
            # QoS 0 throughout: the protocol repeats what is lost, and NATS limits QoS 1 subscriptions.
            self._unconfirmed[self._client.subscribe([(name, 0) for name in names])[1]] = names
            self._watch_writes()

    def publish(self, topic: str, payload: bytes, retain: bool = False) -> None:
        if self._client and self.connected:
            self._client.publish(topic, payload, retain=retain)
            self._watch_writes()

    def publish_all(self, messages: Iterable[Message]) -> None:
        for message in messages:
            self.publish(message.topic, message.payload, message.retain)

    async def close(self, *, leave_will: bool = True) -> None:
        """Disconnect cleanly. A broker then sends no will, so the link publishes it first."""
        if self._will and leave_will:
            self.publish(self._will.topic, self._will.payload, self._will.retain)
        if self._client and self.connected:
            self._task.cancel()
            self._client.disconnect()
            self._watch_writes()
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(self._lost.wait(), 2)
        self._task.cancel()
        self._hang_up()

    async def _keep_up(self) -> None:
        backoff_s = 0.1
        first = random.randrange(len(self._brokers))  # spreads clients over a cluster
        for broker in itertools.islice(itertools.cycle(self._brokers), first, None):
            started, previous = self._loop.time(), self.failure
            await self._session(broker)
            self._hang_up()
            if self.failure != previous:
                log.debug("%s: %s", self._client_id, self.failure)
            backoff_s = 0.1 if self._loop.time() - started > CONNECT_TIMEOUT_S else min(MAX_BACKOFF_S, backoff_s * 2)
            await asyncio.sleep(backoff_s * random.uniform(0.5, 1))

    async def _session(self, broker: BrokerAddress) -> None:
        client, self.broker = self._new_client(broker), broker
        try:
            await asyncio.to_thread(client.connect, broker.host, broker.port, KEEPALIVE_S)
        except (OSError, UnicodeError) as error:
            self.failure = f"cannot reach the broker at {broker}: {getattr(error, 'strerror', None) or error}"
            return
        connection: Any = client.socket()
        self.failure = f"the broker at {broker} closed the connection"
        if connection is None:
            return
        with contextlib.suppress(OSError):
            connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._client, self._fd = client, connection.fileno()
        client.on_socket_close = lambda *_: self._detach()
        self._lost.clear()
        self._loop.add_reader(self._fd, self._read, client, connection)
        self._watch_writes()
        deadline = self._loop.time() + CONNECT_TIMEOUT_S
        while not self._lost.is_set() and (self.connected or self._loop.time() < deadline):
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(KEEPALIVE_S / 6):
                    await self._lost.wait()
            client.loop_misc()
            self._watch_writes()

    def _new_client(self, broker: BrokerAddress) -> paho.Client:
        client = paho.Client(
            CallbackAPIVersion.VERSION2, self._client_id, protocol=paho.MQTTv311, reconnect_on_failure=False
        )
        if broker.username is not None:
            client.username_pw_set(broker.username, broker.password)
        if broker.tls:
            try:
                client.tls_set_context(ssl.create_default_context(cafile=broker.ca))
            except OSError as error:
                raise InputError(f"{broker.ca}: cannot use it as a CA certificate: {error.strerror}") from error
        if self._will:
            client.will_set(self._will.topic, self._will.payload, retain=self._will.retain)
        client.on_connect = lambda _client, _data, _flags, code, _properties: self._greeted(broker, code)
        client.on_message = self._deliver
        client.on_subscribe = client.on_unsubscribe = lambda _client, _data, mid, codes, _: self._answered(mid, codes)
        return client

    def _greeted(self, broker: BrokerAddress, code: ReasonCode) -> None:
        if code.is_failure:
            self.failure = f"the broker at {broker} refused {broker.username or 'an anonymous client'}: {code}"
            return
        self.connected = True
        filters, self._filters = self._filters, set()
        self.subscribe(filters)
        self._on_connect()

    def _answered(self, mid: int, codes: Sequence[ReasonCode]) -> None:
        for name, code in zip(self._unconfirmed.pop(mid, ()), codes, strict=False):
            (self.refused.add if code.is_failure else self.refused.discard)(name)

    def _deliver(self, _client: paho.Client, _data: object, message: paho.MQTTMessage) -> None:
        self._received += 1
        self._on_message(message.topic, bytes(message.payload), message.retain)

    def _read(self, client: paho.Client, connection: Any) -> None:
        for _ in range(READ_BATCH):
            before = self._received
            client.loop_read()
            # TLS may hold decrypted bytes that the selector cannot see.
            buffered = self._fd >= 0 and isinstance(connection, ssl.SSLSocket) and connection.pending()
            if self._fd < 0 or (self._received == before and not buffered):
                break
        else:
            if buffered:
                self._loop.call_soon(self._read, client, connection)
        self._watch_writes()

    def _write(self) -> None:
        if self._client:
            self._client.loop_write()
            self._watch_writes()

    def _watch_writes(self) -> None:
        wanted = self._client is not None and self._fd >= 0 and self._client.want_write()
        if wanted and not self._writing:
            self._loop.add_writer(self._fd, self._write)
        elif self._writing and not wanted:
            self._loop.remove_writer(self._fd)
        self._writing = wanted

    def _detach(self) -> None:
        if self._fd >= 0:
            self._loop.remove_reader(self._fd)
            self._loop.remove_writer(self._fd)
        self._fd, self._writing, self.connected = -1, False, False
        self._unconfirmed.clear()
        self._lost.set()

    def _hang_up(self) -> None:
        client, self._client = self._client, None
        self._detach()
        if client:
            client.on_socket_close = None
            if connection := client.socket():
                connection.close()
