"""An in-memory MQTT broker for fault trials, which loses, delays, repeats and reorders messages."""

import heapq
import itertools
import math
import random
from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache

from paho.mqtt.client import topic_matches_sub

_matches = lru_cache(maxsize=4096)(topic_matches_sub)


@dataclass(frozen=True)
class Weather:
    """How unreliable the network is. `loss`, `repeat` and `stray` are probabilities for each message."""

    loss: float = 0.0
    repeat: float = 0.0
    delay_ms: int = 0  # the longest delay of an ordinary message
    stray: float = 0.0  # the share that is delayed far longer
    stray_ms: int = 0
    in_order_ms: int = 0  # the longest delay for clients whose messages keep their order


class Network:
    def __init__(self, rng: random.Random) -> None:
        self.weather = Weather()
        self.now_ms = 0
        self.deaf: set[str] = set()  # clients that hear nothing
        self.mute: set[str] = set()  # clients that nobody hears
        self.running = True
        self.in_order: set[str] = set()  # clients whose messages, both ways, may be lost or late but not overtaken
        self._last_ms: dict[tuple[str, str], int] = {}
        self._rng = rng
        self._filters: dict[str, list[str]] = {}
        self._receivers: dict[str, list[str]] = {}  # of each topic that has been published on
        self._retained: dict[str, bytes] = {}
        self._in_flight: list[tuple[int, int, str, str, bytes, bool]] = []
        self._numbers = itertools.count()

    @property
    def due_ms(self) -> float:
        """When the next message arrives."""
        return self._in_flight[0][0] if self._in_flight else math.inf

    def subscribe(self, client: str, filters: list[str]) -> None:
        if filters == self._filters.get(client):
            return
        before, self._filters[client] = self._filters.get(client, []), filters
        self._receivers.clear()
        for name in (name for name in filters if name not in before):
            for topic, payload in self._retained.items():
                if _matches(name, topic):
                    self._send(client, topic, payload, retained=True)

    def disconnect(self, client: str) -> None:
        """Drop a client's subscriptions. Messages in flight may still reach the client after it restarts."""
        self._filters.pop(client, None)
        self._receivers.clear()

    def stop(self) -> None:
        self.running, self._filters, self._retained = False, {}, {}
        self._receivers.clear()

    def publish(self, client: str, topic: str, payload: bytes, retain: bool = False) -> None:
        if not self.running or client in self.mute:
            return
        if retain:
            self._retained[topic] = payload
        if (receivers := self._receivers.get(topic)) is None:
            subscribed = self._filters.items()
            receivers = self._receivers[topic] = [
                c for c, names in subscribed if any(_matches(n, topic) for n in names)
            ]
        for receiver in receivers:
            self._send(receiver, topic, payload, retained=False, sender=client)

    def arrivals(self) -> Iterator[tuple[str, str, bytes, bool]]:
        while self._in_flight and self._in_flight[0][0] <= self.now_ms:
            _, _, client, topic, payload, retained = heapq.heappop(self._in_flight)
            if client not in self.deaf:
                yield client, topic, payload, retained

    def _send(self, client: str, topic: str, payload: bytes, *, retained: bool, sender: str = "") -> None:
        rng, weather = self._rng, self.weather
        if rng.random() < weather.loss:
            return
        for _ in range(1 + (rng.random() < weather.repeat)):
            delay_ms = int(rng.random() * (weather.stray_ms if rng.random() < weather.stray else weather.delay_ms))
            if client in self.in_order or sender in self.in_order:
                at_ms = self.now_ms + min(delay_ms, weather.in_order_ms)
                at_ms = self._last_ms[sender, client] = max(at_ms, self._last_ms.get((sender, client), 0))
                heapq.heappush(self._in_flight, (at_ms, next(self._numbers), client, topic, payload, retained))
                return
            heapq.heappush(
                self._in_flight, (self.now_ms + delay_ms, next(self._numbers), client, topic, payload, retained)
            )
