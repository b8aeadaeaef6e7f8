"""The parts that `gridhop run` starts, and simulated chargers, in virtual time. Time jumps from event to event."""

import math
import random
from collections.abc import Callable
from functools import partial

from aggregator_service.settings.config import Config
from sim_devices.chargers.charger import SimulatedCharger
from sim_devices.chargers.traits import ChargerTraits
from sim_devices.faults.bridge_machine import BridgeMachine
from sim_devices.faults.machines import SiteMachine
from sim_devices.faults.network import Network
from sim_devices.faults.socket import Socket
from sim_devices.replay.chargers.timeline import Timeline
from site_portal.observed_state import ObservedState

TICK_MS = 1000  # nothing happens between two of these
PORTAL = "portal"


class Installation:
    def __init__(
        self,
        config: Config,
        traits: dict[str, ChargerTraits],
        began_s: float,
        on_draw: Callable[[str, float, int], None],
        rng: random.Random,
    ) -> None:
        """`began_s` is the date at time 0. `on_draw` is told a charger's id, its new true draw in W, and the time."""
        self.config, self.began_s = config, began_s
        self.network, self.timeline, self.observed = Network(rng), Timeline(), ObservedState()
        self.sites = {site.id: SiteMachine(config.site_settings(site.id), self.network, rng) for site in config.sites}
        for site in self.sites.values():
            site.date_s = began_s
        self.bridge = BridgeMachine(config, self.network, began_s)
        self.machines: dict[str, SiteMachine | BridgeMachine] = {**self.sites, self.bridge.name: self.bridge}
        self.sockets = {
            id: Socket(id, SimulatedCharger(each, lambda now_ms: began_s + now_ms / 1000, 0, is_strict=False))
            for id, each in traits.items()
        }
        self._on_draw, self._draws_w = on_draw, dict.fromkeys(traits, 0.0)
        self._wakes_ms = dict.fromkeys(traits, math.inf)
        self._due_ms: dict[str, float] = dict.fromkeys(self.machines, 0)
        for machine in self.machines.values():
            machine.start()
        self.after_fault()

    @property
    def date_s(self) -> float:
        return self.began_s + self.network.now_ms / 1000

    def run_until(self, end_ms: int) -> None:
        network, timeline, due_ms = self.network, self.timeline, self._due_ms
        while (next_ms := min(timeline.due_ms, network.due_ms, *due_ms.values())) <= end_ms:
            now_ms = network.now_ms = max(network.now_ms, math.ceil(next_ms / TICK_MS) * TICK_MS)
            timeline.run_until(now_ms)
            for client, topic, payload, retained in network.arrivals():
                if client == PORTAL:
                    self.observed.receive(topic, payload, now_ms)
                else:
                    self.machines[client].receive(topic, payload, retained)
                    due_ms[client] = now_ms
            for name, site in self.sites.items():
                if due_ms[name] <= now_ms:
                    site.step()
                    due_ms[name] = max(now_ms + 1, site.due_ms)
            if due_ms[self.bridge.name] <= now_ms:
                self._step_bridge()

    def act_on(self, id: str, action: Callable[[SimulatedCharger], object]) -> None:
        """Do something to a charger now, such as plugging in a car."""
        charger = self.sockets[id].charger
        charger.step(self.network.now_ms)
        action(charger)
        self.run_charger(id)

    def after_fault(self) -> None:
        """Let every part notice that a process or the broker has stopped or started."""
        if self.network.running:
            self.network.subscribe(PORTAL, list(ObservedState.FILTERS))
        self._due_ms.update(dict.fromkeys(self.machines, self.network.now_ms))
        for id in self.sockets:
            self.run_charger(id)

    def run_charger(self, id: str) -> None:
        """Bring a charger up to the present, and exchange its frames with the bridge."""
        socket, bridge, now_ms = self.sockets[id], self.bridge.bridge, self.network.now_ms
        charger = socket.charger
        charger.step(now_ms)
        socket.step(bridge, now_ms)
        if bridge and (bridge_due_ms := bridge.chargers[id].due_ms) < self._due_ms[self.bridge.name]:
            self._due_ms[self.bridge.name] = bridge_due_ms
        if (draw_w := charger.draw_w) != self._draws_w[id]:
            self._draws_w[id] = draw_w
            self._on_draw(id, draw_w, now_ms)
        wake_ms = max(now_ms + 1, min(charger.due_ms(), socket.due_ms))
        if wake_ms < self._wakes_ms[id] or self._wakes_ms[id] <= now_ms:
            self._wakes_ms[id] = wake_ms
            self.timeline.at(wake_ms, partial(self._wake_charger, id, wake_ms))

    def _wake_charger(self, id: str, wake_ms: float) -> None:
        if self._wakes_ms[id] == wake_ms:  # otherwise an earlier wake has replaced this one
            self.run_charger(id)

    def _step_bridge(self) -> None:
        with_frames = self.bridge.step()
        self._due_ms[self.bridge.name] = max(self.network.now_ms + 1, self.bridge.due_ms)
        for id in with_frames:
            self.run_charger(id)
