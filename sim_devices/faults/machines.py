"""Sites and devices that can crash, with clocks of their own and loads that take time to slow down."""

import math
import random

from aggregator_service.accounts.pricing import Pricing
from aggregator_service.protocol.messages import Finished
from aggregator_service.safety.stored_holds import vouch
from aggregator_service.settings.site_settings import SiteSettings
from aggregator_service.site.state_machine import Site
from aggregator_service.storage.store import Store
from aggregator_service.storage.wall_clock import WallClock
from device_firmware.agent import Agent
from device_firmware.board import saved_state, state_reader
from device_firmware.profile import Profile
from sim_devices.faults.network import Network


class ViolationError(AssertionError):
    """A trial found one of Gridhop's guarantees broken."""


class SiteMachine:
    def __init__(self, settings: SiteSettings, network: Network, rng: random.Random) -> None:
        self.name, self.settings = settings.id, settings
        self.store = vouch(Store(None))
        self.site: Site | None = None
        self.date_s = 1.8e9
        self._network, self._rng = network, rng
        self._acknowledged: set[tuple[str, str]] = set()
        self._epoch_ms = 0

    def start(self) -> None:
        self._epoch_ms = self._rng.randrange(10**9)  # a monotonic clock starts anywhere
        clock = WallClock(lambda: self.date_s + self._network.now_ms / 1000, self.now_ms())
        self.site = Site(self.settings, self.store, clock, self.now_ms())
        known = {(device, entry.request.id) for device, entry in self.site.open_requests.entries.items()}
        if lost := self._acknowledged - known:
            raise ViolationError(f"{self.name} lost the acknowledged requests {sorted(lost)}")
        self.connect()

    def connect(self) -> None:
        if self.site:
            self._network.subscribe(self.name, [*self.site.device_filters(), *self.site.other_filters()])
            self.site.connected()

    def crash(self) -> None:
        if self.site:
            devices = self.site.in_lease.devices.values()
            self._acknowledged = {(d.id, d.entry.request.id) for d in devices if d.entry and d.serial}
            self._network.publish(self.name, self.site.will.topic, self.site.will.payload, retain=True)
        self.site = None
        self.store.forget_uncommitted()
        self._network.disconnect(self.name)

    def lose_store(self) -> None:
        self.crash()
        self.store.close()
        self.store, self._acknowledged = Store(None), set()

    def receive(self, topic: str, payload: bytes, retained: bool) -> None:
        if self.site:
            self.site.receive(topic, payload, self.now_ms(), retained)

    def finished(self) -> list[Finished]:
        """Its closed requests with their costs, oldest first. The site must be running."""
        assert self.site
        pricing, records = Pricing(self.site.accounts.journal), self.site.accounts.records
        return [pricing.finished(record) for _, record in reversed(records.latest(2**62, -1))]

    def step(self) -> None:
        for message in self.site.tick(self.now_ms()) if self.site else ():
            self._network.publish(self.name, message.topic, message.payload, message.retain)

    @property
    def due_ms(self) -> float:
        return self.site.due_ms(self.now_ms()) - self._epoch_ms if self.site else math.inf

    def now_ms(self) -> int:
        return self._epoch_ms + self._network.now_ms


class DeviceMachine:
    def __init__(self, profile: Profile, network: Network, rng: random.Random) -> None:
        self.name, self.profile = profile.device, profile
        self.agent: Agent | None = None
        self.site = profile.site  # where the load really is
        self.on_road = False
        self._network, self._rng = network, rng
        self._rate = rng.choice((0.981, 1.0, 1.02))  # the speed of the device's clock
        self._flash = ""
        self._granted_by = ""
        self._tail: list[tuple[int, int]] = []  # power that still flows, and until when
        self._output_w = self._boots = self._booted_ms = 0

    def start(self) -> None:
        self._boots, self._booted_ms, self._granted_by = self._boots + 1, self._network.now_ms, ""
        self.agent = Agent(self.profile, f"b{self._boots}", self._send, 0)
        if self._flash:
            state_reader.restore(self.agent, self._flash.encode())
        self._saver = saved_state.Saver(self.agent, self._save, 0)

    def connect(self) -> None:
        if self.agent:
            self.agent.connected()

    def crash(self) -> None:
        self.agent = None
        self._switch(0)
        self._network.disconnect(self.name)

    def receive(self, topic: str, payload: bytes, retained: bool) -> None:
        if agent := self.agent:
            before = (agent.lease.ends_ms, agent.lease.mode_w)
            agent.receive(topic, payload, self.now_ms(), retained)
            if (
                "/grant/" in topic
                and agent.lease.ends_ms is not None
                and (agent.lease.ends_ms, agent.lease.mode_w) != before
            ):
                self._granted_by = topic.rpartition("/")[2]

    def step(self) -> None:
        if not (agent := self.agent):
            return
        agent.tick(self.now_ms())
        agent.consider_move(self.now_ms())
        self.save()
        if self._network.running:
            self._network.subscribe(self.name, agent.subscriptions())
        self._switch(agent.output_w)
        if agent.site != self.site:
            if agent.trip_ms is None:
                raise ViolationError(f"{self.name} is at {self.site} but believes itself at {agent.site}")
            self.site, self._tail = agent.site, []  # unplugged
        self.on_road = agent.trip_ms is not None
        if agent.lease.mode_w and (self.on_road or self._granted_by != self.site):
            raise ViolationError(f"{self.name} draws at {self.site} on a grant from {self._granted_by}")

    def save(self) -> None:
        self._saver.tick(self.now_ms())

    def draw_w(self) -> int:
        if self._tail:
            self._tail = [(power_w, until_ms) for power_w, until_ms in self._tail if until_ms > self._network.now_ms]
        return max([self._output_w, *(power_w for power_w, _ in self._tail)])

    def now_ms(self) -> int:
        return int((self._network.now_ms - self._booted_ms) * self._rate)

    def _switch(self, output_w: int) -> None:
        if output_w < self._output_w:
            self._tail.append((self._output_w, self._network.now_ms + self.profile.reported.get("settle_ms", 0)))
        self._output_w = output_w

    def _send(self, topic: str, payload: bytes) -> None:
        self._network.publish(self.name, topic, payload)

    def _save(self, text: str) -> None:
        self._flash = text
