"""Buildings whose meters mislead a site: they freeze, leave out a phase, or are held at 0 by a battery."""

import random

from msgspec.structs import replace

from aggregator_service.settings.meters import BatterySettings, MeterSettings
from sim_devices.faults.building import CAP, RUN_MS, STEP_MS, Appliance, Building, Day, Flows
from sim_devices.physics.wires import VOLTS, Outlet, Wires


class FrozenBuilding(Building):
    """Once frozen, each meter's source repeats its last message, or sends nothing if it sends only changes."""

    def __init__(self, wires: Wires, day: Day, rng: random.Random) -> None:
        super().__init__(wires, day, rng)
        self.is_frozen = False
        self._last_w: dict[str, list[float]] = {}

    def step(self, devices_w: Flows, now_ms: int) -> dict[str, list[float] | None]:
        readings = super().step(devices_w, now_ms)
        if not self.is_frozen:
            self._last_w |= {circuit: reading_w for circuit, reading_w in readings.items() if reading_w}
            return readings
        return {c: self._last_w[c] if sent and not self.physics.changes_only else None for c, sent in readings.items()}


class MissingPhaseBuilding(Building):
    """The meters send a total and unsigned currents, with 0 A for phase 2. Nothing generates."""

    def message(self, circuit: str, reading_w: list[float]) -> object:
        return {"P": sum(reading_w), "I": [abs(reading_w[0]) / VOLTS, 0, abs(reading_w[2]) / VOLTS]}

    def _appliances(self, circuit: str, *, is_steady: bool) -> list[Appliance]:
        return [each for each in super()._appliances(circuit, is_steady=is_steady) if each.power_w > 0]

    def _meter_settings(self, circuit: str) -> MeterSettings:
        return replace(super()._meter_settings(circuit), power=None, total="P", current="I.{0,1,2}")


class BatteryBuilding(Building):
    """It is night. A three-phase battery holds the main meter at 0 as far as its power goes, until it is empty."""

    def __init__(self, wires: Wires, day: Day, rng: random.Random) -> None:
        super().__init__(wires, day, rng)
        self._most_w, self._empty_ms = rng.choice((5000, 15_000, 60_000)), rng.randrange(RUN_MS // 2, 2 * RUN_MS)
        self._battery_w = [0.0]  # at each step

    def step(self, devices_w: Flows, now_ms: int) -> dict[str, list[float] | None]:
        self._devices_w = devices_w[CAP]
        return super().step(devices_w, now_ms)

    def message(self, circuit: str, reading_w: list[float]) -> object:
        measured_ms = self.meters[circuit].measured_ms or 0
        return [*reading_w, self._battery_w[measured_ms // STEP_MS]]

    def _switch_appliances(self, now_ms: int) -> None:
        loads = [(appliance.outlet, appliance.draw_w(now_ms)) for appliance in self.appliances]
        if now_ms:
            wanted_w = self._devices_w + sum(power_w for _, power_w in loads)
            self._battery_w.append(min(self._most_w, wanted_w) * (now_ms < self._empty_ms))
            loads.append((Outlet(self.wires.main, (1, 2, 3)), -self._battery_w[-1]))
        self.other_w.append(self.flows_w(loads))

    def _appliances(self, circuit: str, *, is_steady: bool) -> list[Appliance]:
        return [each for each in super()._appliances(circuit, is_steady=is_steady) if each.power_w > 0]

    def _meter_settings(self, circuit: str) -> MeterSettings:
        battery = BatterySettings(field="3") if circuit == self.wires.main else None
        return replace(super()._meter_settings(circuit), battery=battery)
