"""A site, the bridge and simulated chargers in virtual time, joined by sockets that can lag, hang and drop."""

import random
from collections import deque
from collections.abc import Collection
from functools import partial

from aggregator_service.settings.config import Config
from aggregator_service.storage.store import Store
from aggregator_service.storage.wall_clock import WallClock
from device_bridges.bridge import Bridge
from device_bridges.memory import Memory
from sim_devices.chargers.charger import SimulatedCharger
from sim_devices.chargers.traits import ChargerTraits
from sim_devices.faults.machines import SiteMachine
from sim_devices.faults.network import Network
from sim_devices.physics.wires import VOLTS, Fuse, Outlet, Wires
from sim_devices.relays import SimulatedShelly, SimulatedTasmota

STEP_MS = 500
REDIAL_MS = 2000
_RELAYS: dict[str, type[SimulatedShelly | SimulatedTasmota]] = {"shelly": SimulatedShelly, "tasmota": SimulatedTasmota}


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

    def step(self) -> None:
        if bridge := self.bridge:
            now_ms = self._network.now_ms
            bridge.step(now_ms)
            if self._network.running:
                self._network.subscribe(
                    self.name, ["gridhop/v1/devices/#", *(t for r in bridge.relays for t in r.driver.topics)]
                )
            for topic, payload in [*bridge.reports(now_ms), *(command for _, command in bridge.relay_commands(now_ms))]:
                self._network.publish(self.name, topic, payload)


class Socket:
    """A simulated WebSocket from a charger to the bridge. Frames keep their order; a hang delays them until it ends."""

    def __init__(self, id: str, charger: SimulatedCharger) -> None:
        self.id, self.charger = id, charger
        self.is_hung = self.is_cut = False
        self.lag_ms = 0
        self._bridge: Bridge | None = None  # the bridge that the socket is connected to
        self._up: deque[tuple[int, str]] = deque()
        self._down: deque[tuple[int, str]] = deque()
        self._redial_ms = 0

    def step(self, bridge: Bridge | None, now_ms: int) -> None:
        charger = self.charger
        if self._bridge and (
            self.is_cut or charger.wants_to_hang_up or (bridge is not self._bridge and not self.is_hung)
        ):
            self._drop(bridge, now_ms)
        if not (self._bridge or self.is_cut or self.is_hung) and bridge and now_ms >= self._redial_ms:
            self._bridge = bridge
            bridge.chargers[self.id].connected(charger.traits.version, now_ms)
            charger.connect()
        if self._bridge is None or bridge is not self._bridge:
            return
        theirs = bridge.chargers[self.id]
        if theirs.is_dead:
            theirs.disconnected(now_ms)
        if not theirs.is_connected and not self.is_hung:
            self._drop(bridge, now_ms)
        while self._bridge:
            self._up += [(now_ms + self.lag_ms, frame) for frame in charger.outbox]
            self._down += [(now_ms + self.lag_ms, frame) for frame in bridge.frames(theirs, now_ms)]
            charger.outbox.clear()
            if self._down and self._down[0][0] <= now_ms and not self.is_hung:
                charger.hear(self._down.popleft()[1])
            elif self._up and self._up[0][0] <= now_ms and not self.is_hung:
                theirs.hear(self._up.popleft()[1], now_ms)
            else:
                return

    def _drop(self, bridge: Bridge | None, now_ms: int) -> None:
        if bridge and bridge is self._bridge and not self.is_hung:  # during a hang the bridge misses the close
            bridge.chargers[self.id].disconnected(now_ms)
        self.charger.disconnect()
        self._bridge, self._redial_ms = None, now_ms + REDIAL_MS
        self._up.clear()
        self._down.clear()


class ChargingSite:
    def __init__(
        self, config: Config, traits: dict[str, ChargerTraits], rng: random.Random, *, is_strict: bool
    ) -> None:
        """`config` must have exactly one site, and that site must have circuits."""
        self.config, self.network = config, Network(rng)
        self.site = SiteMachine(config.site_settings(config.sites[0].id), self.network, rng)
        self.bridge = BridgeMachine(config, self.network, self.site.date_s)
        self.wires, began_s = Wires(config.sites[0].circuits), self.site.date_s
        self.chargers = {
            id: SimulatedCharger(each, lambda now_ms: began_s + now_ms / 1000, 0, is_strict=is_strict)
            for id, each in traits.items()
        }
        self.sockets = {id: Socket(id, charger) for id, charger in self.chargers.items()}
        self.machines: dict[str, SiteMachine | BridgeMachine] = {self.site.name: self.site, "bridge": self.bridge}
        self._terminals = {
            entry.id: [Outlet(entry.circuit or self.wires.main, (phase,)) for phase in entry.phases]
            for entry in config.chargers
        }
        self.relays = {
            entry.id: _RELAYS[entry.kind](entry.topic, entry.kw * 1000, partial(self.network.publish, entry.id))
            for entry in config.relays
        }
        self._relay_outlets = {e.id: Outlet(e.circuit or self.wires.main, e.phases or (1,)) for e in config.relays}
        self.site.start()
        self.bridge.start()

    def step(self) -> None:
        now_ms = self.network.now_ms = self.network.now_ms + STEP_MS
        for charger in self.chargers.values():
            charger.step(now_ms)
        for id, relay in self.relays.items():
            relay.step(now_ms)
            if self.network.running:
                self.network.subscribe(id, relay.filters)
        for name in ("bridge", self.site.name, "bridge"):
            for client, topic, payload, retained in self.network.arrivals():
                self.deliver(client, topic, payload, retained)
            self.machines[name].step()
            for socket in self.sockets.values() if name == "bridge" else ():
                socket.step(self.bridge.bridge, now_ms)

    def deliver(self, client: str, topic: str, payload: bytes, retained: bool) -> None:
        if client in self.relays:
            self.relays[client].hear(topic, payload)
        elif client in self.machines:
            self.machines[client].receive(topic, payload, retained)

    def currents_a(self, unmeasured: Collection[str] = ()) -> dict[Fuse, float]:
        """The true current through each fuse. An `unmeasured` charger counts at its offered current, not its draw."""
        loads = (
            (terminal, amps * VOLTS)
            for id, charger in self.chargers.items()
            for outlet in charger.outlets
            if outlet.car and outlet.car.draw_w
            for terminal, amps in zip(
                self._terminals[id], [outlet.offered_a] * 3 if id in unmeasured else outlet.currents_a, strict=False
            )
        )
        heaters = ((self._relay_outlets[id], relay.draw_w) for id, relay in self.relays.items())
        return {fuse: flow_w / VOLTS for fuse, flow_w in self.wires.flows_w([*loads, *heaters]).items()}
