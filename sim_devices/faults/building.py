"""A random building for the trials with meters: the load that the site does not control, and the meters that see it."""

import math
import random
from collections.abc import Iterable
from typing import Literal

from msgspec import Struct

from aggregator_service.settings.meters import MeterSettings
from sim_devices.physics.meter import MeterPhysics, SimulatedMeter
from sim_devices.physics.wires import VOLTS, Fuse, Outlet, Wires

STEP_MS = 500
RUN_MS = 180_000
CAP: Fuse = ("cap", 0)  # the site's cap, checked like a fuse that carries all three phases

Day = Literal["steady", "lively", "stormy", "unruly", "frozen", "missing-phase", "battery"]
Flows = dict[Fuse, float]


class Appliance(Struct, frozen=True):
    """A load that the site does not control, or solar generation if negative. On for `on_ms` of every `cycle_ms`."""

    outlet: Outlet
    power_w: float
    from_ms: float = -math.inf
    on_ms: float = math.inf
    cycle_ms: float = math.inf

    def draw_w(self, now_ms: int) -> float:
        since_ms = now_ms - self.from_ms
        is_on = since_ms == math.inf or (since_ms >= 0 and since_ms % self.cycle_ms < self.on_ms)
        return self.power_w if is_on else 0.0


class Building:
    def __init__(self, wires: Wires, day: Day, rng: random.Random) -> None:
        self.wires, self._rng = wires, rng
        # Other load is placed only on metered circuits.
        metered = [self.wires.main, *(circuit.id for circuit in self.wires.circuits[1:] if rng.random() < 0.3)]
        is_steady = day in ("steady", "unruly", "frozen") or (day == "stormy" and rng.random() < 0.6)
        self.appliances = [a for circuit in metered for a in self._appliances(circuit, is_steady=is_steady)]
        self.physics = MeterPhysics(
            period_ms=rng.choice((1000, 1000, 2000, 5000, 10_000, 15_000)),
            age_ms=rng.choice((0, 1000, 3000, 8000)),
            noise_w=rng.choice((0, 0, 30, 100)),
            changes_only=rng.random() < 0.3,
        )
        period_steps = self.physics.period_ms // STEP_MS
        self.meters = {
            circuit: SimulatedMeter(self.physics, rng, STEP_MS, rng.randrange(period_steps) * STEP_MS)
            for circuit in metered
        }
        self.includes_devices = day == "unruly" or rng.random() < 0.85
        # The site is given the meter's true lag, period and noise, rather than using its defaults.
        self.is_told = rng.random() < 0.7
        self.meter_settings = tuple(self._meter_settings(circuit) for circuit in metered)
        self.traits = self.meter_settings[0].traits()  # what the site believes of every meter
        self.other_w: list[Flows] = []  # the other load at each step, from time 0
        self._appliances_w: list[float] = []
        self._switch_appliances(0)

    @property
    def has_branch_export(self) -> bool:
        return any(each.power_w < 0 and each.outlet.circuit != self.wires.main for each in self.appliances)

    def flows_w(self, loads: Iterable[tuple[Outlet, float]]) -> Flows:
        """The power through each fuse, and through the cap."""
        flows_w = self.wires.flows_w(loads)
        flows_w[CAP] = sum(flows_w[self.wires.main, phase] for phase in (1, 2, 3))
        return flows_w

    def step(self, devices_w: Flows, now_ms: int) -> dict[str, list[float] | None]:
        """Returns the reading that each circuit's meter sends now, if any."""
        self._switch_appliances(now_ms)
        other_w, includes = self.other_w[-1], self.includes_devices
        return {
            circuit: meter.read([other_w[circuit, p] + devices_w[circuit, p] * includes for p in (1, 2, 3)], now_ms)
            for circuit, meter in self.meters.items()
        }

    def message(self, circuit: str, reading_w: list[float]) -> object:
        """The JSON in which a circuit's meter sends a reading."""
        return reading_w

    def least_other_w(self, fuse: Fuse, from_ms: int) -> float:
        """The lowest other load on a fuse since `from_ms`. Export counts as no load, since it adds no room."""
        return max(0, min(other_w[fuse] for other_w in self.other_w[max(0, from_ms) // STEP_MS :]))

    def meters_of(self, fuse: Fuse) -> list[str]:
        """The circuits whose meters show a fuse's other load: its own, or else the nearest ones below it."""
        circuit = self.wires.main if fuse == CAP else fuse[0]
        if circuit in self.meters:
            return [circuit]
        below = (each.id for each in self.wires.circuits if each.parent == circuit)
        return [metered for id in below for metered in self.meters_of((id, fuse[1]))]

    def _switch_appliances(self, now_ms: int) -> None:
        if (appliances_w := [appliance.draw_w(now_ms) for appliance in self.appliances]) == self._appliances_w:
            self.other_w.append(self.other_w[-1])
            return
        self._appliances_w = appliances_w
        self.other_w.append(self.flows_w(zip((a.outlet for a in self.appliances), appliances_w, strict=True)))

    def _appliances(self, circuit: str, *, is_steady: bool) -> list[Appliance]:
        rng, fuse_w = self._rng, self.wires.max_w[circuit, 1]
        appliances = [Appliance(Outlet(circuit, (phase,)), fuse_w * rng.uniform(0, 0.4)) for phase in (1, 2, 3)]
        if rng.random() < 0.15:
            appliances.append(Appliance(Outlet(circuit, (1, 2, 3)), -fuse_w * rng.uniform(0.5, 2)))
        for _ in range(0 if is_steady else rng.randint(1, 2)):
            outlet, on_ms = Outlet(circuit, rng.choice(((1,), (2,), (1, 2, 3)))), rng.randint(10_000, 90_000)
            power_w = min(fuse_w, 32 * VOLTS) * rng.uniform(0.03, 0.35) * len(outlet.phases)
            cycle_ms = rng.choice((math.inf, 2 * on_ms))
            appliances.append(Appliance(outlet, power_w, rng.randrange(RUN_MS * 2 // 3), on_ms, cycle_ms))
        return appliances

    def _meter_settings(self, circuit: str) -> MeterSettings:
        physics, peaks_w = self.physics, self.wires.flows_w((a.outlet, max(0, a.power_w)) for a in self.appliances)
        return MeterSettings(
            topic=f"meters/{circuit}",
            circuit=circuit,
            power=("0", "1", "2"),
            includes_devices=self.includes_devices,
            worst_case_a=max(peaks_w[circuit, phase] for phase in (1, 2, 3)) / VOLTS + 1,
            max_age_seconds=None if physics.changes_only else 3 * physics.period_ms / 1000 + 2,
            changes_only=physics.changes_only,
            lag_seconds=physics.age_ms / 1000 if self.is_told else None,
            period_seconds=physics.period_ms / 1000 if self.is_told else None,
            noise_w=physics.noise_w if self.is_told else None,
        )
