"""The cars and drivers of a replay: they plug in, state their wish on the driver's page, read it, and leave."""

import math
import random
from collections.abc import Callable
from dataclasses import dataclass

from aggregator_service.protocol import topics
from aggregator_service.protocol.messages import encode
from aggregator_service.protocol.units import milli_up
from sim_devices.physics.car import Car, CarTraits
from sim_devices.replay.chargers.bays import Bay, unplugs_at
from sim_devices.replay.chargers.installation import PORTAL, Installation
from sim_devices.replay.chargers.power_log import CarLog, PowerLog
from sim_devices.replay.chargers.timeline import Script
from sim_devices.scenarios.scenario import Request, Scenario
from site_portal.drivers.view import DriverView, driver_view
from site_portal.drivers.wishes import MAX_WISH_MINUTES, MAX_WISH_WH, Wish
from site_portal.views import DeviceView, device_view

PLUG_S = (1, 5)  # after the boundary of its arrival
STATE_S = (20, 60)  # from plugging in until the driver has scanned the code and tapped
LOOK_MS = 5000  # between a driver's looks at the page
PATIENCE_MS = 600_000  # after this the driver has walked off
START_DELAYS_MS = (2000, 5000, 10_000, 20_000)
STOP_DELAYS_MS = (0, 2000, 5000, 11_000)
SHARES = (1, 1, 0.98)  # of its limit that a car draws
TAPER_MINUTES = (2, 6)  # a car tapers over the energy that it would take in this time at full power
COMPLETE_KWH = 0.005  # a car that lacks less than this has what it needs: meters count whole watt-hours


@dataclass
class Visit:
    request: Request
    charger: str
    drawn: CarLog
    plugged_ms: int
    left_ms: int
    shown_ready_ms: int | None = None  # the first ready-by time, and the first cost, that the driver's page showed
    shown_cost: float | None = None


class Drivers:
    def __init__(self, scenario: Scenario, installation: Installation, slot_ms: Callable[[int], int]) -> None:
        """`slot_ms` gives the time of a boundary."""
        self.visits: dict[str, Visit] = {}
        self._scenario, self._installation, self._slot_ms = scenario, installation, slot_ms

    def use(self, bay: Bay, log: PowerLog) -> Script:
        """One charger's cars, one after the other. A car's traits depend only on its request's id."""
        for request in bay.requests:
            rng = random.Random(request.id)
            left_ms = self._slot_ms(unplugs_at(self._scenario, request))
            yield (plugged_ms := min(left_ms, self._slot_ms(request.arrival) + 1000 * rng.randint(*PLUG_S)))
            drawn = log.plug_in(bay.id, max(1e-9, request.need_kwh - COMPLETE_KWH))
            visit = self.visits[request.id] = Visit(request, bay.id, drawn, plugged_ms, left_ms)
            self._plug_in(bay, request, rng)
            if not request.silent:
                self._installation.timeline.start(self._use_page(bay.id, visit, rng.randint(*STATE_S)))
            yield left_ms
            self._installation.act_on(bay.id, lambda charger: charger.unplug())

    def _plug_in(self, bay: Bay, request: Request, rng: random.Random) -> None:
        phases, full_wh = len(bay.kind.phases), 1000 * (request.full_kwh or request.energy_kwh)
        top_w = bay.kind.max_a * bay.kind.volts * phases
        traits = CarTraits(
            up_delay_ms=rng.choice(START_DELAYS_MS),
            down_delay_ms=rng.choice(STOP_DELAYS_MS),
            share=rng.choice(SHARES),
            top_w=top_w,
            taper_wh=max(0, full_wh - top_w * rng.uniform(*TAPER_MINUTES) / 60),
            full_wh=full_wh,
        )
        self._installation.act_on(bay.id, lambda charger: charger.plug_in(Car(traits), phases, request.tag))

    def _use_page(self, charger: str, visit: Visit, after_s: int) -> Script:
        """The driver taps until the page shows the wish, and then waits for a ready-by time and a cost."""
        installation, request = self._installation, visit.request
        first_ms, deadline_ms = visit.plugged_ms + 1000 * after_s, self._slot_ms(request.deadline)
        is_priced = any(site.price_per_kwh for site in self._scenario.sites if site.id == request.site)
        for now_ms in range(first_ms, min(visit.left_ms, first_ms + PATIENCE_MS), LOOK_MS):
            yield now_ms
            if (shown := self._look(charger)) is None:
                continue
            device, view = shown
            if view.energy_wh is None:
                minutes = min(MAX_WISH_MINUTES, max(1, math.ceil((deadline_ms - now_ms) / 60_000)))
                wish = Wish(energy_wh=min(MAX_WISH_WH, milli_up(request.energy_kwh)), in_minutes=minutes)
                command = wish.command(device, installation.date_s)
                installation.network.publish(PORTAL, topics.command(charger), encode(command))
                continue
            if visit.shown_ready_ms is None and view.ready_ms is not None:
                visit.shown_ready_ms = now_ms + view.ready_ms
            if visit.shown_cost is None:
                visit.shown_cost = view.cost
            if visit.shown_ready_ms is not None and (visit.shown_cost is not None or not is_priced):
                return

    def _look(self, charger: str) -> tuple[DeviceView, DriverView] | None:
        """The driver's page, if it shows a charge."""
        installation = self._installation
        if charger not in installation.observed.devices:
            return None
        device = device_view(installation.observed, charger, installation.network.now_ms)
        view = driver_view(installation.observed, device, installation.date_s)
        return (device, view) if view.request else None
