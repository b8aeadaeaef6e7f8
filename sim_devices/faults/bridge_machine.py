"""The bridge's process in virtual time. It can crash, and lose its store."""

import math

from aggregator_service.settings.config import Config
from aggregator_service.storage.store import Store
from aggregator_service.storage.wall_clock import WallClock
from device_bridges.bridge import Bridge
from device_bridges.memory import Memory
from sim_devices.faults.network import Network


class BridgeMachine:
    name = "bridge"

    def __init__(self, config: Config, network: Network, date_s: float) -> None:
        self.store, self.date_s = Store(None), date_s
        self.bridge: Bridge | None = None
        self._config, self._network, self._boots = config, network, 0

    def start(self) -> None:
        now_ms, self._boots = self._network.now_ms, self._boots + 1
        clock = WallClock(lambda: self.date_s + self._network.now_ms / 1000, now_ms)
        self.bridge = Bridge(self._config, Memory(self.store, clock, now_ms, lambda: f"b{self._boots}"), now_ms)
        self._filters = ["gridhop/v1/devices/#", *(t for relay in self.bridge.relays for t in relay.driver.topics)]

    def connect(self) -> None:
        if self.bridge:
            self.bridge.connected(self._network.now_ms)

    def crash(self) -> None:
        self.bridge = None
        self.store.forget_uncommitted()
        self._network.disconnect(self.name)

    def lose_store(self) -> None:
        self.crash()
        self.store.close()
        self.store = Store(None)

    def receive(self, topic: str, payload: bytes, retained: bool) -> None:
        if self.bridge:
            self.bridge.receive(topic, payload, self._network.now_ms, retained)
            for relay in self.bridge.relays:
                if topic in relay.driver.topics and not retained:
                    relay.hear(topic, payload, self._network.now_ms)

    def step(self) -> list[str]:
        """Returns the ids of the chargers for which the bridge has frames, or whose connection it closes."""
        if (bridge := self.bridge) is None:
            return []
        now_ms = self._network.now_ms
        chargers = bridge.step(now_ms)
        if self._network.running:
            self._network.subscribe(self.name, self._filters)
        for topic, payload in bridge.reports(now_ms):
            self._network.publish(self.name, topic, payload)
        for _, (topic, payload) in bridge.relay_commands(now_ms) if bridge.relays else ():
            self._network.publish(self.name, topic, payload)
        return [charger.station.config.id for charger in chargers]

    @property
    def due_ms(self) -> float:
        return self.bridge.due_ms if self.bridge else math.inf
