"""A seeded closed-loop trial of OCPP chargers behind a meter, judged by the true currents and by calm limits."""

import math
import random
from collections import Counter
from dataclasses import dataclass

from aggregator_service.settings.chargers import ChargerConfig, OcppConfig, Quirks
from aggregator_service.settings.config import Config, SiteConfig
from sim_devices.chargers.outlet import LEAST_A
from sim_devices.chargers.outlet import Outlet as Connector
from sim_devices.chargers.traits import ChargerTraits
from sim_devices.faults.bridge_trial import random_traits
from sim_devices.faults.building import CAP, STEP_MS, Building, Day
from sim_devices.faults.calm import Calm, planned_mode_w
from sim_devices.faults.charging_site import ChargingSite
from sim_devices.faults.electrician import Electrician, Point
from sim_devices.faults.machines import ViolationError
from sim_devices.faults.reading_log import ReadingLog
from sim_devices.faults.wiretap import Link, TappedNetwork
from sim_devices.physics.car import Car, CarTraits
from sim_devices.physics.wires import VOLTS, Outlet, Wires

DAYS: tuple[Day, ...] = ("steady", "lively", "stormy")
RUN_MS = 360_000
ARRIVAL_MS = 20_000  # by then every charger has booted, and every meter has sent a reading
CALM_FROM_MS = ARRIVAL_MS + 180_000
RECONNECT_MS = 5000  # from the end of an outage until a charger has redialled and can be told its limit
_CHARGER_FAULTS = ("hang", "cut", "reboot")


def run_charger_loop_trial(seed: int) -> Counter[str]:
    """Returns a count of what happened; raises `ViolationError` if a guarantee was broken."""
    trial = ChargerLoopTrial(seed)
    try:
        trial.run()
    except ViolationError as error:
        raise ViolationError(f"seed {seed} ({trial.day}), at {trial.network.now_ms} ms: {error}") from None
    finally:
        trial.rig.site.store.close()
        trial.rig.bridge.store.close()
    return trial.counts


@dataclass(eq=False)
class _Bay:
    """One connector of a charger."""

    config: ChargerConfig
    connector: Connector
    point: Point
    link: Link
    next_ms: int  # when a car comes or leaves
    offered_a: float = 0
    lowered_ms: float = -math.inf
    cut_off_until_ms: float = -math.inf

    @property
    def name(self) -> str:
        return self.config.device(self.connector.number)

    @property
    def granted_phases(self) -> tuple[int, ...]:
        """The site's phases over which a grant is spread: all of the charger's, until it reports fewer in use."""
        return tuple(self.config.phases[terminal - 1] for terminal in self.link.phases) or self.config.phases

    @property
    def granted(self) -> tuple[Outlet, float]:
        """The connector's limit, as the site counts it."""
        return Outlet(self.point.outlet.circuit, self.granted_phases), self.offered_a * VOLTS * len(self.granted_phases)


class _TappedSite(ChargingSite):
    network: TappedNetwork

    def deliver(self, client: str, topic: str, payload: bytes, retained: bool) -> None:
        if self.bridge.bridge if client == self.bridge.name else self.site.site:
            self.network.note_arrival(topic, payload)
        super().deliver(client, topic, payload, retained)


class ChargerLoopTrial:
    def __init__(self, seed: int) -> None:
        rng, self.day = random.Random(seed), DAYS[seed % len(DAYS)]
        self.rng, self.network = rng, TappedNetwork(rng)
        self.counts: Counter[str] = Counter({f"{self.day} days": 1})
        wires = Wires.random_tree(rng, (20, 25, 35, 50, 63), (16, 20, 32))
        self.building = Building(wires, self.day, rng)
        traits = {f"cp{number}": random_traits(rng) for number in range(rng.randint(1, 4))}
        config = self._config(wires, traits)
        self.rig = _TappedSite(config, traits, rng, is_strict=False, network=self.network)
        self.bays = [
            self._bay(entry, each) for entry in config.chargers for each in self.rig.chargers[entry.id].outlets
        ]
        self.network.links = {bay.name: bay.link for bay in self.bays}
        self._readings = ReadingLog(self.building, self.rig.site)
        points, cap_w = [bay.point for bay in self.bays], self.rig.site.settings.cap_w
        self.electrician = Electrician(self.building, cap_w, points, self._readings, self.counts)
        self._calm = Calm(CALM_FROM_MS, self.building, self.electrician, self.counts)
        self._faults_until_ms: dict[tuple[str, str], int] = {}

    def run(self) -> None:
        while self.network.now_ms < RUN_MS:
            self.step()
        if self.day == "steady":
            self._check_nothing_is_wasted()

    def step(self) -> None:
        now_ms = self.network.now_ms + STEP_MS
        if self.day == "stormy" and now_ms > ARRIVAL_MS:
            self._update_faults(now_ms)
        for bay in self.bays:
            if now_ms >= bay.next_ms:
                self._plug_or_unplug(bay, now_ms)
        is_cut = not self.network.running or ("dropout", "") in self._faults_until_ms
        self._readings.step(self.electrician.devices_w, now_ms, is_cut=is_cut)
        self.rig.step()
        for bay in self.bays:
            self._observe(bay, now_ms)
        for bay in self.bays:
            if bay.connector.offered_a != bay.offered_a:
                self._note_change(bay, now_ms)
        self.electrician.check(now_ms)

    def _config(self, wires: Wires, traits: dict[str, ChargerTraits]) -> Config:
        rng = self.rng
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
        cap_kw = round(3 * wires.max_w[wires.main, 1] * rng.choice((0.4, 0.7, 1))) / 1000
        site = SiteConfig("yard", cap_kw, circuits=wires.circuits, meters=self.building.meter_settings)
        ocpp = OcppConfig(lease_seconds=rng.choice((80, 300)))
        return Config(1, (site,), timezone="UTC", chargers=chargers, ocpp=ocpp)

    def _bay(self, config: ChargerConfig, connector: Connector) -> _Bay:
        wired, quirks = self.rig.wired[config.id], self.rig.chargers[config.id].traits.quirks
        point = Point(wired, (*self.rig.wires.fuses(wired), CAP), has_sensor="no_readings" not in quirks)
        spread_ms = 5000 if self.day == "steady" else 60_000
        return _Bay(config, connector, point, Link(), ARRIVAL_MS + self.rng.randrange(spread_ms))

    def _plug_or_unplug(self, bay: _Bay, now_ms: int) -> None:
        rng, charger = self.rng, self.rig.chargers[bay.config.id]
        if bay.connector.car:
            charger.unplug(bay.connector.number)
            bay.next_ms = now_ms + rng.randint(5000, 30_000)
            return
        phases = min(charger.traits.phases, rng.choice((1, 3, 3)))
        top_w, is_steady = rng.choice((16, 32)) * VOLTS * phases, self.day == "steady"
        full_wh = top_w * rng.uniform(0, 0.06) if not is_steady and rng.random() < 0.4 else math.inf
        traits = CarTraits(
            up_delay_ms=rng.choice((0, 2000, 10_000, 20_000)),
            up_ramp_ms=rng.choice((0, 3000, 6000)),
            down_delay_ms=rng.choice((0, 3000, 11_000)),
            share=rng.choice((1, 1, 0.96)),
            top_w=top_w,
            taper_wh=full_wh * rng.choice((0.3, 1)),
            full_wh=full_wh,
        )
        self.counts["cars"] += 1
        charger.plug_in(Car(traits), phases, f"tag{self.counts['cars']}", bay.connector.number)
        bay.point.outlet = Outlet(bay.point.outlet.circuit, bay.config.phases[:phases])
        bay.point.follow_ms = traits.down_delay_ms
        bay.next_ms = now_ms + (RUN_MS if is_steady or rng.random() < 0.5 else rng.randint(40_000, 240_000))

    def _observe(self, bay: _Bay, now_ms: int) -> None:
        point, link, car = bay.point, bay.link, bay.connector.car
        limit_w = bay.connector.offered_a * VOLTS * bay.connector.car_phases
        point.draw_w, point.wants_w = (car.draw_w, car.wants_w(limit_w)) if car else (0, 0)
        point.is_lowering = link.is_lowering(now_ms)
        if any(
            fault != "dropout" and name in ("", "yard", "bridge", bay.config.id)
            for fault, name in self._faults_until_ms
        ):
            bay.cut_off_until_ms = now_ms + RECONNECT_MS
        is_dropped = now_ms - link.heard_ms >= self.rig.site.settings.lease_ms
        ordered_w = 0 if is_dropped else link.ordered_w * bay.connector.car_phases / len(bay.granted_phases)
        is_cut_off = now_ms <= bay.cut_off_until_ms and limit_w > ordered_w
        point.undelivered_w = ordered_w if is_cut_off and now_ms <= link.lease_ends_ms else None

    def _note_change(self, bay: _Bay, now_ms: int) -> None:
        before_a, bay.offered_a = bay.offered_a, bay.connector.offered_a
        self.counts[f"changes of limit on {self.day} days"] += 1
        self.counts[f"stops on {self.day} days"] += bool(bay.connector.car and not bay.offered_a)
        if bay.offered_a < before_a:
            bay.lowered_ms = now_ms
        else:
            mode_w = math.floor(bay.offered_a) * VOLTS * len(bay.granted_phases)
            self.electrician.check_raise(
                bay.point, bay.link.raise_sent_ms(mode_w, bay.lowered_ms - STEP_MS * 2, now_ms)
            )
        if self.day == "steady":
            planned_w = self.building.flows_w((b.granted[0], planned_mode_w(self.rig.site, b.name)) for b in self.bays)
            self._calm.note_change(f"{bay.name} goes from {before_a:g} to {bay.offered_a:g} A", planned_w, now_ms)

    def _check_nothing_is_wasted(self) -> None:
        """Check that no car is held back while the least current is free. Skipped with export from a branch."""
        if self.building.has_branch_export:
            return
        self.counts["steady days checked for unused power"] += 1
        granted_w = self.building.flows_w(bay.granted for bay in self.bays)
        for bay in self.bays:
            outlet, _ = bay.granted
            car, unused_a = bay.connector.car, self.electrician.unused_w(outlet, granted_w) / VOLTS / len(outlet.phases)
            wants_more = car and bay.offered_a < bay.config.max_a and car.wants_w(math.inf) > bay.point.wants_w
            if wants_more and unused_a >= LEAST_A:
                raise ViolationError(f"{unused_a:.1f} A stay unused while {bay.name} wants more")

    def _update_faults(self, now_ms: int) -> None:
        rng = self.rng
        for fault, name in [key for key, until_ms in self._faults_until_ms.items() if until_ms <= now_ms]:
            del self._faults_until_ms[fault, name]
            self.rig.set_fault(fault, name, active=False)
            if (fault, name) == ("crash", self.rig.site.name):
                self.network.site_restarted()
        if rng.random() < 0.01:
            fault = rng.choice(("crash", "crash", "dropout", "broker", *_CHARGER_FAULTS))
            names = self.rig.machines if fault == "crash" else self.rig.chargers if fault in _CHARGER_FAULTS else [""]
            if (key := (fault, rng.choice(list(names)))) not in self._faults_until_ms:
                lasts_ms = STEP_MS if fault == "reboot" else rng.choice((STEP_MS, 5000, 20_000, 60_000))
                self._faults_until_ms[key] = now_ms + lasts_ms
                self.rig.set_fault(*key, active=True)
                self.counts["faults"] += 1
