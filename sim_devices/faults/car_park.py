"""A random car park for the closed-loop trial: circuits, a building, and cars behind the firmware's agent."""

import math
import random
from collections import deque

from aggregator_service.protocol.units import MS_PER_HOUR
from aggregator_service.scheduling.policies import STUDIED_POLICIES
from aggregator_service.settings.site_settings import SiteSettings
from device_firmware.profile import Profile
from device_firmware.request import Request
from sim_devices.faults.building import STEP_MS, Building, Day
from sim_devices.faults.machines import DeviceMachine
from sim_devices.faults.network import Network
from sim_devices.physics.car import Car, CarTraits
from sim_devices.physics.wires import VOLTS, Outlet, Wires

MAX_UP_MS = 26_000  # delay and ramp together


class Bay:
    """A device, and the car that is plugged into it."""

    def __init__(self, name: str, outlet: Outlet, day: Day, network: Network, rng: random.Random) -> None:
        self.outlet, self.has_sensor = outlet, rng.random() < 0.6
        self.car: Car | None = None
        self.limit_w = 0
        self._down_ms, sensor_lag_ms = rng.choice((0, 2000, 5000, 11_000)), rng.choice((0, 1000)) * self.has_sensor
        self.settle_ms = self._down_ms + sensor_lag_ms
        amperes = rng.choice((range(6, 17), range(6, 17), range(6, 33), (6, 10, 16), (10,)))
        self.modes_w = [amps * VOLTS * len(outlet.phases) for amps in amperes]
        # The end of a stated ramp triggers a new plan, and on a steady day only the meter may trigger one.
        ramp_ms = rng.choice((0, 0, MAX_UP_MS)) * (day != "steady")
        traits = {"settle_ms": self.settle_ms, "metered": self.has_sensor, "ramp_ms": ramp_ms}
        self.machine = DeviceMachine(
            Profile({"device": name, "site": "yard", "defaults": {"modes_w": self.modes_w}, **traits}), network, rng
        )
        self._day, self._rng, self._cars = day, rng, 0
        self._sensor: deque[float] = deque(maxlen=sensor_lag_ms // STEP_MS + 1)
        self._counted_wh = 0

    @property
    def draw_w(self) -> float:
        return self.car.draw_w if self.car else 0.0

    def plug_in(self, takes_w: float | None = None) -> None:
        rng, top_w = self._rng, self.modes_w[-1]
        full_wh = top_w * rng.uniform(0, 0.03) if self._day != "steady" and rng.random() < 0.4 else math.inf
        delay_ms = rng.choice((0, 2000, 10_000, 20_000))
        self.car = Car(
            CarTraits(
                up_delay_ms=delay_ms,
                up_ramp_ms=rng.choice((0, 3000, MAX_UP_MS - delay_ms)),
                down_delay_ms=self._down_ms,
                share=rng.choice((1, 1, 0.96)),
                top_w=top_w,
                taper_wh=full_wh * rng.choice((0.3, 1)),
                full_wh=math.inf if takes_w else full_wh,
                takes_w=takes_w,
            )
        )
        self._cars, self._counted_wh = self._cars + 1, 0
        energy_wh = top_w * rng.randint(2, 5)
        due_ms = round(energy_wh / top_w * MS_PER_HOUR * rng.uniform(6, 12))
        wish = {"id": f"r{self._cars}", "energy_wh": energy_wh, "due_ms": due_ms, "modes_w": self.modes_w}
        self._set_request(Request(wish))

    def unplug(self) -> None:
        self.car = None
        self._set_request(None)

    def step(self, now_ms: int) -> None:
        if agent := self.machine.agent:
            self.machine.step()
        self.limit_w = agent.output_w if agent else 0
        if self.car:
            self.car.run(self.limit_w, now_ms, STEP_MS)
        self._sensor.append(self.draw_w)
        if agent and self.has_sensor:
            counted_wh = int(self.car.energy_wh) if self.car else self._counted_wh
            agent.measure(counted_wh - self._counted_wh, round(self._sensor[0]))
            self._counted_wh = counted_wh

    def _set_request(self, request: Request | None) -> None:
        if agent := self.machine.agent:
            agent.start(request, self.machine.now_ms())
            self.machine.save()


class CarPark:
    def __init__(self, day: Day, network: Network, rng: random.Random, building: type[Building] = Building) -> None:
        self.wires = Wires.random_tree(rng, (20, 25, 35, 50, 63), (16, 20, 32))
        places = {f"d{number}": self.wires.random_outlet(rng) for number in range(rng.randint(1, 5))}
        self.bays = [Bay(name, outlet, day, network, rng) for name, (outlet, _) in places.items()]
        self.building = building(self.wires, day, rng)
        main_w = 3 * self.wires.max_w[self.wires.main, 1]
        self.settings = SiteSettings(
            id="yard",
            cap_w=round(main_w * rng.choice((0.4, 0.7, 1))),
            policy=rng.choice(["lookahead", "lookahead", *STUDIED_POLICIES]),
            slot_ms=900_000,
            lease_ms=rng.choice((9000, 30_000)),
            settle_ms=max(bay.settle_ms for bay in self.bays),
            circuits=self.wires.circuits,
            wiring={name: told for name, (_, told) in places.items() if told},
            meters=self.building.meter_settings,
        )
