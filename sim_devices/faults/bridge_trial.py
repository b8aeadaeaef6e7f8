"""A seeded fault trial of the bridge, in which chargers with quirks share fuses.

A period of random faults (the storm) is followed by a period without (the calm), in which every car must be served and
every charge recorded. No fuse may be overloaded at any time.
"""

import random
from collections import Counter
from typing import Literal

from aggregator_service.settings.chargers import ChargerConfig, OcppConfig, Quirks
from aggregator_service.settings.config import Config, SiteConfig
from aggregator_service.settings.relays import RelayConfig
from aggregator_service.settings.standing import StandingRequest
from sim_devices.chargers.outlet import LEAST_A, Outlet, Transaction
from sim_devices.chargers.traits import ChargerTraits, Quirk
from sim_devices.faults.charging_site import STEP_MS, ChargingSite
from sim_devices.faults.machines import ViolationError
from sim_devices.faults.network import Weather
from sim_devices.physics.car import Car, CarTraits
from sim_devices.physics.wires import VOLTS, Wires

LEASE_MS = 80_000
COMMISSIONING_MS = 10_000
STORM_MS = 240_000
CALM_MS = 400_000  # the longest wait for a car whose fuses have room
_RELAY_KINDS: tuple[tuple[Literal["shelly", "tasmota"], ...], ...] = ((), ("shelly",), ("tasmota",))
# With any of these quirks a charger still keeps to every limit, and serves every car.
QUIRKS: list[Quirk] = [
    "no_zone",
    "object_values",
    "watts_only",
    "invalid_json",
    "no_subprotocol",
    "register_restarts",
    "no_boot",
    "level_zero_only",
    "one_period",
    "relative_only",
    "corrupt_tag",
    "reading_after_stop",
    "triggered_readings",
    "no_readings",
    "unknown_transaction",
    "connector_zero",
    "needs_remote_start",
    "own_clock",
]


def run_bridge_trial(seed: int) -> Counter[str]:
    """Returns a count of what happened; raises `ViolationError` if a guarantee was broken."""
    trial = BridgeTrial(seed)
    try:
        trial.run()
    except ViolationError as error:
        raise ViolationError(f"seed {seed}, at {trial.rig.network.now_ms} ms: {error}") from None
    finally:
        trial.rig.site.store.close()
        trial.rig.bridge.store.close()
    return trial.counts


def random_traits(rng: random.Random) -> ChargerTraits:
    quirks = frozenset(rng.sample(QUIRKS, rng.randint(0, 3)))
    is_single = "connector_zero" in quirks or rng.random() < 0.8
    return ChargerTraits(
        version="1.6" if "no_subprotocol" in quirks else rng.choice(("1.6", "2.0.1")),
        max_a=rng.choice((16, 32)),
        phases=rng.choice((1, 3, 3)),
        connectors=1 if is_single else 2,
        quirks=quirks,
        clock_ahead_s=0 if quirks & {"own_clock", "no_boot"} else rng.choice((0, -120, 120, -1e7)),
    )


class BridgeTrial:
    def __init__(self, seed: int) -> None:
        self.rng = rng = random.Random(seed)
        self.counts: Counter[str] = Counter()
        wires = Wires.random_tree(rng, (20, 25, 35), (16, 20))
        traits = {f"cp{number}": random_traits(rng) for number in range(rng.randint(2, 4))}
        chargers = tuple(
            ChargerConfig(
                id=id,
                site="yard",
                max_a=each.max_a,
                phases=tuple(rng.sample((1, 2, 3), each.phases)),
                circuit=rng.choice(wires.circuits).id,
                quirks=Quirks(profile="relative" if "relative_only" in each.quirks else None),
            )
            for id, each in traits.items()
        )
        relays = tuple(
            RelayConfig("heater", "yard", kind, "boiler", 2.3, phases=(1,), lease_seconds=LEASE_MS / 1000)
            for kind in rng.choice(_RELAY_KINDS)
        )
        standing = tuple(StandingRequest(relay.id, 6, rng.choice(("11:00", "23:00"))) for relay in relays)
        site = SiteConfig("yard", 100, rng.choice(("lookahead", "paper")), circuits=wires.circuits, standing=standing)
        ocpp = OcppConfig(lease_seconds=LEASE_MS / 1000)
        config = Config(1, (site,), timezone="UTC", chargers=chargers, relays=relays, ocpp=ocpp)
        self.rig = ChargingSite(config, traits, rng, is_strict=seed % 20 == 0)
        self.rig.network.in_order |= self.rig.relays.keys()
        self._outlets = [(id, outlet) for id, charger in self.rig.chargers.items() for outlet in charger.outlets]
        self._has_endless = any("relative_only" in each.quirks for each in traits.values())
        self._faults_until_ms: dict[tuple[str, str], int] = {}
        self._began_wh: dict[Outlet, float] = {}
        self._charged_wh: dict[str, float] = {}  # for each tag
        self._stores_intact = True
        self._forgotten: list[Transaction] = []  # no message can tell the bridge of these again

    def run(self) -> None:
        rig, rng = self.rig, self.rng
        self._run_until(COMMISSIONING_MS)
        rig.network.weather = Weather(
            rng.choice((0, 0.1, 0.3)), 0.1, rng.choice((0, 1500)), 0.03, 100_000, LEASE_MS // 5
        )
        while rig.network.now_ms < STORM_MS:
            if rng.random() < 0.025:
                self._inject_fault()
            if rng.random() < 0.04:
                self._plug_or_unplug()
            self._step()
        rig.network.weather = Weather()
        while self._faults_until_ms:
            self._step()
        self._serve_every_car()
        self._check_records()
        self.counts["switchings of relays"] += sum(relay.switchings for relay in rig.relays.values())

    def _run_until(self, end_ms: int) -> None:
        while self.rig.network.now_ms < end_ms:
            self._step()

    def _step(self) -> None:
        for fault, name in [
            key for key, until_ms in self._faults_until_ms.items() if until_ms <= self.rig.network.now_ms
        ]:
            del self._faults_until_ms[fault, name]
            self.rig.set_fault(fault, name, active=False)
        self.rig.step()
        for fuse, amps in self.rig.currents_a().items():
            if amps * VOLTS > self.rig.wires.max_w[fuse] + 1:
                raise ViolationError(f"the cars draw {amps:.1f} A, over the fuse {fuse}")

    def _serve_every_car(self) -> None:
        """Check that each charger works again. A car may wait only for room on its own fuses.

        Every free connector gets a car. Once all are served or rightly waiting, those that draw leave, and so on.
        """
        for id, outlet in self._outlets:
            if outlet.transaction in self._forgotten:
                self._unplug(id, outlet)
                self.counts["cars that had to be plugged in again, after the bridge lost its store"] += 1
            if not outlet.car:
                self._plug_in(id, outlet)
        while present := [(id, outlet) for id, outlet in self._outlets if outlet.car]:
            ends_ms = self.rig.network.now_ms + CALM_MS
            while unserved := self._unserved(present):
                if self.rig.network.now_ms > ends_ms:
                    raise ViolationError(f"service did not resume: {', '.join(unserved)} could draw, and does not")
                self._step()
            for id, outlet in present:
                if any(outlet.currents_a):
                    self._unplug(id, outlet)
                    self.counts["cars served after the storm"] += 1

    def _unserved(self, present: list[tuple[str, Outlet]]) -> list[str]:
        """The chargers whose car draws nothing, though every fuse above the charger has room for the least current."""
        rig = self.rig
        currents_a = rig.currents_a([id for id, each in rig.chargers.items() if "no_readings" in each.traits.quirks])
        spare_a = {fuse: rig.wires.max_w[fuse] / VOLTS - amps for fuse, amps in currents_a.items()}
        waiting = (id for id, outlet in present if not any(outlet.currents_a))
        return [id for id in waiting if all(spare_a[fuse] > LEAST_A - 0.01 for fuse in rig.wires.fuses(rig.wired[id]))]

    def _plug_or_unplug(self) -> None:
        id = self.rng.choice(list(self.rig.chargers))
        if not (outlet := self.rng.choice(self.rig.chargers[id].outlets)).car:
            self._plug_in(id, outlet)
        elif self.rng.random() < 0.4:
            self._unplug(id, outlet)

    def _plug_in(self, id: str, outlet: Outlet) -> None:
        rng, charger = self.rng, self.rig.chargers[id]
        phases = min(charger.traits.phases, rng.choice((1, 3)))
        car = CarTraits(
            up_delay_ms=rng.choice((0, 5000)), down_delay_ms=rng.choice((0, 3000, 11_000)), top_w=32 * VOLTS * phases
        )
        self.counts["cars"] += 1
        charger.plug_in(Car(car), phases, f"tag{self.counts['cars']}", outlet.number)
        self._began_wh[outlet] = outlet.register_wh

    def _unplug(self, id: str, outlet: Outlet) -> None:
        if outlet.transaction:
            self._charged_wh[outlet.transaction.tag] = outlet.register_wh - self._began_wh[outlet]
        self.rig.chargers[id].unplug(outlet.number)

    def _check_records(self) -> None:
        rig, ends_ms = self.rig, self.rig.network.now_ms + 120_000
        while self._stores_intact and len(rig.site.finished()) < len(self._charged_wh):
            self._run_until(rig.network.now_ms + 5000)
            if rig.network.now_ms > ends_ms:
                break
        rows = rig.site.finished()
        recorded = sorted((row.tag.partition("?")[0], row.delivered_wh) for row in rows)
        expected = sorted(self._charged_wh.items())
        is_right = len(recorded) == len(expected) and all(
            tag == true_tag and abs(wh - true_wh) <= 35
            for (tag, wh), (true_tag, true_wh) in zip(recorded, expected, strict=True)
        )
        self.counts["seeds that lost a store, whose records are not checked"] += not self._stores_intact
        if self._stores_intact and not is_right:
            raise ViolationError(f"the site has recorded {recorded}, not {expected}")
        self.counts["charges recorded"] += len(rows)

    def _unnamed_transactions(self) -> list[Transaction]:
        """In OCPP 1.6 only a meter reading names a running transaction, and these chargers send none."""
        chargers = [each for each in self.rig.chargers.values() if each.traits.version == "1.6"]
        silent = (outlet for each in chargers if "no_readings" in each.traits.quirks for outlet in each.outlets)
        return [outlet.transaction for outlet in silent if outlet.transaction]

    def _inject_fault(self) -> None:
        rng = self.rng
        fault = rng.choice(
            ("crash", "crash", "crash", "broker", "mute", "deaf", "hang", "hang", "cut", "lag", "reboot", "store")
        )
        name = "" if fault == "broker" else rng.choice(list(self.rig.machines))
        if fault in ("hang", "cut", "lag", "reboot"):
            name = rng.choice(list(self.rig.chargers))
        elif fault in ("mute", "deaf"):
            name = rng.choice([name, *self.rig.relays])
        if fault == "store":
            if rng.random() < 0.5 or self._has_endless or ("crash", name) in self._faults_until_ms:
                return
            self.rig.machines[name].lose_store()
            fault, self._stores_intact = "crash", False
            self._forgotten += self._unnamed_transactions() if name == self.rig.bridge.name else []
        if (fault, name) not in self._faults_until_ms:
            self._faults_until_ms[fault, name] = self.rig.network.now_ms + rng.choice((STEP_MS, 5000, 30_000, 100_000))
            self.rig.set_fault(fault, name, active=True)
            self.counts[f"{fault} of the {name}" if fault == "crash" else fault] += 1
