"""A site, the bridge and simulated chargers in virtual time, joined by sockets that can lag, hang and drop."""

import random
from collections.abc import Collection
from functools import partial

from aggregator_service.settings.config import Config
from sim_devices.chargers.charger import SimulatedCharger
from sim_devices.chargers.traits import ChargerTraits
from sim_devices.faults.bridge_machine import BridgeMachine
from sim_devices.faults.machines import SiteMachine
from sim_devices.faults.network import Network
from sim_devices.faults.outages import SHARED_FAULTS, set_fault
from sim_devices.faults.socket import Socket
from sim_devices.physics.wires import VOLTS, Fuse, Outlet, Wires
from sim_devices.relays import SimulatedShelly, SimulatedTasmota

STEP_MS = 500
_RELAYS: dict[str, type[SimulatedShelly | SimulatedTasmota]] = {"shelly": SimulatedShelly, "tasmota": SimulatedTasmota}


class ChargingSite:
    def __init__(
        self,
        config: Config,
        traits: dict[str, ChargerTraits],
        rng: random.Random,
        *,
        is_strict: bool,
        network: Network | None = None,
    ) -> None:
        """`config` must have exactly one site, and that site must have circuits."""
        self.config, self.network = config, network or Network(rng)
        self.site = SiteMachine(config.site_settings(config.sites[0].id), self.network, rng)
        self.bridge = BridgeMachine(config, self.network, self.site.date_s)
        self.wires, began_s = Wires(config.sites[0].circuits), self.site.date_s
        self.chargers = {
            id: SimulatedCharger(each, lambda now_ms: began_s + now_ms / 1000, 0, is_strict=is_strict)
            for id, each in traits.items()
        }
        self.sockets = {id: Socket(id, charger) for id, charger in self.chargers.items()}
        self.machines: dict[str, SiteMachine | BridgeMachine] = {self.site.name: self.site, "bridge": self.bridge}
        self.wired = {entry.id: Outlet(entry.circuit or self.wires.main, entry.phases) for entry in config.chargers}
        self._terminals = {id: [Outlet(at.circuit, (phase,)) for phase in at.phases] for id, at in self.wired.items()}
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

    def set_fault(self, fault: str, name: str, *, active: bool) -> None:
        """Start or end a fault of a machine, of the broker, or of a charger or its socket."""
        if fault in SHARED_FAULTS:
            set_fault(fault, name, self.network, self.machines, active=active)
        elif fault == "lag":
            self.sockets[name].lag_ms = 3000 * active
        elif fault == "hang":
            self.sockets[name].is_hung = active
        elif fault == "cut":
            self.sockets[name].is_cut = active
        elif fault == "reboot" and active:
            self.chargers[name].reboot()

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
