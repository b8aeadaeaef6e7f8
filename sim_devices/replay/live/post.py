"""Counts the messages of a live replay, so that its clock moves on only when all have arrived."""

import asyncio
import time
from collections import Counter
from collections.abc import Callable, Iterable, Mapping

from aggregator_service.mqtt.broker_address import BrokerAddress
from aggregator_service.protocol import topics
from device_firmware.profile import Profile
from sim_devices.device import SimulatedDevice
from sim_devices.replay.live.silent_agent import SilentAgent
from sim_devices.replay.live.site_process import STALL_S, SiteProcess

BATCH = 400  # the most messages in flight to the sites; by default Mosquitto queues only 1,000


class Post:
    def __init__(self, sites: Mapping[str, SiteProcess], site_filters: Mapping[str, list[str]]) -> None:
        self.sent = 0
        self.dropped = 0
        self.watchers: Counter[str] = Counter()  # devices subscribed to each filter
        self._sites = sites
        self._listeners: dict[str, list[str]] = {}  # the sites subscribed to each filter
        for site, filters in site_filters.items():
            for name in filters:
                self._listeners.setdefault(name, []).append(site)
        self._for_sites: Counter[str] = Counter()
        self._for_devices = 0

    def device_sent(self, topic: str) -> None:
        self.sent += 1
        self._for_sites[topics.levels(topic)[1]] += 1

    def device_received(self) -> None:
        self._for_devices -= 1

    def sites_sent(self, published: Iterable[str]) -> None:
        for topic in published:
            self.sent += 1
            kind, name, *_ = topics.levels(topic)
            self._for_devices += self.watchers[f"{topics.ROOT}/devices/{name}/#" if kind == "devices" else topic]
            self._for_sites.update(self._listeners.get(topic, ()))

    @property
    def crowded(self) -> bool:
        return self._for_sites.total() >= BATCH

    async def deliver(self) -> None:
        """Wait until everything sent has arrived, or count it as dropped."""
        expected, self._for_sites = self._for_sites, Counter()
        came = await asyncio.gather(*(self._sites[site].call("collect", count) for site, count in expected.items()))
        self.dropped += sum(max(0, count - got) for count, got in zip(expected.values(), came, strict=True))
        self.dropped += await count_down(lambda: self._for_devices)
        self._for_devices = 0


async def count_down(outstanding: Callable[[], int], stall_s: float = STALL_S) -> int:
    """Wait while the count falls. Returns what was left when it stalled, or 0."""
    least, since = outstanding(), time.monotonic()
    while (left := outstanding()) > 0:
        if left < least:
            least, since = left, time.monotonic()
        elif time.monotonic() - since > stall_s:
            return left
        await asyncio.sleep(0.001)
    return 0


class CountedDevice(SimulatedDevice):
    def __init__(
        self, profile: Profile, broker: BrokerAddress, clock_ms: Callable[[], int], post: Post, *, is_silent: bool
    ) -> None:
        self._post = post
        self._filters: list[str] = []
        super().__init__(profile, [broker], clock_ms)
        if is_silent:
            self.agent = SilentAgent(profile, self.agent.lease.boot, self.send, clock_ms())

    def send(self, topic: str, payload: bytes) -> None:
        self._post.device_sent(topic)
        super().send(topic, payload)

    def receive(self, topic: str, payload: bytes, retained: bool) -> None:
        if not retained:
            self._post.device_received()
        super().receive(topic, payload, retained)

    def follow(self) -> None:
        self._watch(self.agent.subscriptions())

    async def close(self) -> None:
        self._post.watchers.subtract(self._filters)
        await self.link.close()

    def _watch(self, filters: list[str]) -> None:
        if filters != self._filters:
            self._post.watchers.subtract(self._filters)
            self._post.watchers.update(filters)
            self._filters = filters
            self.link.subscribe(filters)
