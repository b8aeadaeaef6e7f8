"""A fixed set of simulated devices, in real time, that take on a scenario's requests as these arrive."""

import asyncio
import itertools
import logging
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence

from aggregator_service.mqtt.broker_address import BrokerAddress
from aggregator_service.mqtt.link import monotonic_ms
from aggregator_service.protocol.units import MS_PER_HOUR, milli_up
from aggregator_service.settings.config import Config
from device_firmware.profile import Profile
from sim_devices.device import SimulatedDevice, allow_connections
from sim_devices.replay.offline_site import device_request, slot_ms
from sim_devices.scenarios.generate import CAR_MODES_KW, car_traffic
from sim_devices.scenarios.progress import Progress
from sim_devices.scenarios.scenario import Request, Scenario

log = logging.getLogger(__name__)

STEP_S = 0.1
CONNECT_BATCH = 50
# What a device asks for when an operator starts it and leaves something out.
CAR = {
    "energy_wh": 20_000,
    "due_ms": 4 * MS_PER_HOUR,
    "modes_w": [milli_up(kw) for kw in CAR_MODES_KW],
    "mobile": True,
    "onboard_wh": 5000,
}


def device_names(count: int) -> list[str]:
    return [f"sim-{number:03}" for number in range(1, count + 1)]


def endless_traffic(config: Config) -> Iterator[Scenario]:
    caps_kw = {site.id: site.cap_kw for site in config.sites}
    for day in itertools.count():
        yield car_traffic(caps_kw, config.slot_minutes, config.fleet.seed + day, warm=day == 0)


class Fleet:
    def __init__(self, config: Config, brokers_for: Callable[[str], Sequence[BrokerAddress]]) -> None:
        self.devices: list[SimulatedDevice] = []
        self.started = self.turned_away = self.late_wh = 0
        self.began_ms: int | None = None
        self.on_begin: Callable[[Request], None] = lambda _request: None
        self._not_yet_due: set[SimulatedDevice] = set()
        self._config, self._brokers_for = config, brokers_for
        self._leave_ms: dict[SimulatedDevice, float] = {}
        self._numbers = itertools.count(1)

    async def run(self, scenarios: Iterable[Scenario]) -> None:
        """Play the scenarios back to back, then wait for the last requests to finish."""
        try:
            await self._connect()
            for scenario in scenarios:
                await self._play(scenario)
            while any(device.agent.needs_energy for device in self.devices):
                await self._step()
            await self._step()
        finally:
            await asyncio.gather(*(device.link.close() for device in self.devices))

    def begin(self, request: Request, slot_length_ms: int) -> bool:
        """Have an idle device take on the request now. False if all are busy."""
        idle = [device for device in self.devices if not device.agent.needs_energy and device.agent.trip_ms is None]
        if not idle:
            self.turned_away += 1
            return False
        device, now_ms = next((d for d in idle if d.agent.site == request.site), idle[0]), monotonic_ms()
        device.agent.relocate(request.site, now_ms)
        due_ms = (request.deadline - request.arrival) * slot_length_ms
        request_id = f"{device.agent.lease.boot[:4]}-{next(self._numbers)}"
        device.agent.start(device_request(Progress(request), request_id, due_ms), now_ms)
        self._leave_ms.pop(device, None)
        if request.departure is not None:
            self._leave_ms[device] = (
                now_ms + (request.departure - request.arrival) * slot_length_ms / self._config.speed
            )
        self.started += 1
        self._not_yet_due.add(device)
        self.on_begin(request)
        return True

    async def _connect(self) -> None:
        names = device_names(self._config.fleet.devices)
        allow_connections(len(names))
        for number, (name, site) in enumerate(zip(names, itertools.cycle(self._config.sites)), 1):
            traits = {"kind": "simulated", "speed": self._config.speed, "defaults": CAR}
            profile = Profile({"device": name, "site": site.id, **traits})
            self.devices.append(SimulatedDevice(profile, self._brokers_for(name), monotonic_ms))
            if number % CONNECT_BATCH == 0 or number in (1, len(names)):
                await self.devices[-1].link.wait_ready(10)
        log.info("%d simulated devices are connected", len(names))

    async def _play(self, scenario: Scenario) -> None:
        length_ms, began_ms = slot_ms(scenario), monotonic_ms()
        self.began_ms = self.began_ms or began_ms
        coming = deque(sorted(scenario.requests, key=lambda request: request.arrival))
        while (slot := (monotonic_ms() - began_ms) * self._config.speed // length_ms) < scenario.slots or coming:
            while coming and coming[0].arrival <= slot:
                if not self.begin(coming.popleft(), length_ms) and self.turned_away == 1:
                    log.warning(
                        "all %d devices are busy, so requests are turned away; raise fleet.devices", len(self.devices)
                    )
            await self._step()

    async def _step(self) -> None:
        now_ms = monotonic_ms()
        for device in [device for device, leave_ms in self._leave_ms.items() if leave_ms <= now_ms]:
            del self._leave_ms[device]
            if device.agent.needs_energy:
                device.agent.start(None, now_ms)
        for device in self.devices:
            device.step()
            if device in self._not_yet_due and (request := device.agent.request) and request.due_ms <= 0:
                self._not_yet_due.remove(device)
                self.late_wh += request.remaining_wh
        await asyncio.sleep(STEP_S)
