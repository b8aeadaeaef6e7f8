"""A seeded closed-loop trial: grants change the cars' draw, which changes the meter readings and so the grants."""

import math
import random
from collections import Counter

from sim_devices.faults.building import CAP, RUN_MS, STEP_MS, Building, Day, Flows
from sim_devices.faults.calm import Calm, planned_mode_w
from sim_devices.faults.car_park import Bay, CarPark
from sim_devices.faults.electrician import Electrician, Point
from sim_devices.faults.machines import DeviceMachine, SiteMachine, ViolationError
from sim_devices.faults.network import Weather
from sim_devices.faults.outages import set_fault
from sim_devices.faults.reading_log import ReadingLog
from sim_devices.faults.wiretap import Link, TappedNetwork
from sim_devices.physics.wires import Outlet

DAYS: tuple[Day, ...] = ("steady", "lively", "stormy", "lively", "steady", "lively", "stormy", "unruly")
CALM_FROM_MS = 60_000  # after the meter's first reading
MOST_UNRULY_SHARE = 0.25  # the share of the run's second half for which a disobedient car may overload a fuse


def run_loop_trial(seed: int) -> Counter[str]:
    """Returns a count of what happened; raises `ViolationError` if a guarantee was broken."""
    return run_checked(LoopTrial(seed), seed)


def run_checked(trial: "LoopTrial", seed: int) -> Counter[str]:
    try:
        trial.run()
    except ViolationError as error:
        raise ViolationError(f"seed {seed} ({trial.day}), at {trial.network.now_ms} ms: {error}") from None
    finally:
        trial.site.store.close()
    return trial.counts


class LoopTrial:
    def __init__(self, seed: int, day: Day | None = None, building: type[Building] = Building) -> None:
        self.rng, self.day = random.Random(seed), day or DAYS[seed % len(DAYS)]
        self.network = TappedNetwork(self.rng)
        self.counts: Counter[str] = Counter({f"{self.day} days": 1})
        self.park = CarPark(self.day, self.network, self.rng, building)
        self.site = SiteMachine(self.park.settings, self.network, self.rng)
        self.machines: dict[str, SiteMachine | DeviceMachine] = {"yard": self.site}
        self.machines |= {bay.machine.name: bay.machine for bay in self.park.bays}
        self.network.links = {bay.machine.name: Link() for bay in self.park.bays}
        self._building, self.points = self.park.building, {bay: self._point(bay) for bay in self.park.bays}
        self._readings = ReadingLog(self._building, self.site)
        self.electrician = Electrician(
            self._building, self.park.settings.cap_w, list(self.points.values()), self._readings, self.counts
        )
        calm_from_ms = self._building.physics.period_ms + CALM_FROM_MS
        self._calm = Calm(calm_from_ms, self._building, self.electrician, self.counts)
        # On a steady day cars arrive after the first reading. A first reading taken while cars ramp up is inexact, and
        # its later correction would count as a change.
        first_ms = self._building.physics.period_ms * (self.day in ("steady", "frozen"))
        spread_ms = 5000 if self.day == "steady" else 60_000
        self._next_ms = {bay: first_ms + self.rng.randrange(spread_ms) for bay in self.park.bays}
        self._faults_until_ms: dict[tuple[str, str], int] = {}  # when each (fault, machine) ends
        self._lowered_ms = dict.fromkeys(self.park.bays, -math.inf)

    def run(self) -> None:
        for machine in self.machines.values():
            machine.start()
        if self.day == "stormy":
            self.network.weather = Weather(
                self.rng.choice((0, 0.1, 0.3)), 0.1, self.rng.choice((0, 1500)), 0.03, 40_000
            )
        run_ms, over_ms = RUN_MS * (3 if self.day == "unruly" else 1), 0
        while self.network.now_ms < run_ms:
            self.step()
            over_ms += STEP_MS * (self.electrician.is_overloaded and self.network.now_ms > run_ms / 2)
        if self.day == "unruly" and over_ms > MOST_UNRULY_SHARE * run_ms / 2:
            raise ViolationError(f"a disobedient car still overloads a fuse for {over_ms} ms of the second half")
        devices = self.site.site.in_lease.devices if self.site.site else {}
        accused = (devices.get(bay.machine.name) for bay in self.park.bays if not self.points[bay].is_disobedient)
        self.counts["obedient cars taken for disobedient"] += sum(bool(d and d.is_overdrawing) for d in accused)
        if self.day == "steady":
            self._check_nothing_is_wasted()

    def step(self) -> None:
        now_ms = self.network.now_ms = self.network.now_ms + STEP_MS
        if self.day == "stormy":
            self._update_faults(now_ms)
        self._plug_and_unplug(now_ms)
        is_cut = not self.network.running or ("dropout", "") in self._faults_until_ms
        self._readings.step(self.electrician.devices_w, now_ms, is_cut=is_cut)
        self._deliver()
        self.site.step()
        self._deliver()
        limits_w = [bay.limit_w for bay in self.park.bays]
        for bay in self.park.bays:
            bay.step(now_ms)
            self._observe(bay, now_ms)
        for bay, before_w in zip(self.park.bays, limits_w, strict=True):
            if bay.limit_w != before_w:
                self._note_change(bay, before_w, now_ms)
        self.electrician.check(now_ms)

    def _point(self, bay: Bay) -> Point:
        """A device of unknown wiring counts on every phase, and its sensor cannot tell the site which one it loads."""
        wires, is_known = self.park.wires, bay.machine.name in self.park.settings.wiring
        counted_on = (*wires.fuses(bay.outlet if is_known else Outlet(wires.main, (1, 2, 3))), CAP)
        return Point(bay.outlet, counted_on, follow_ms=bay.settle_ms, has_sensor=bay.has_sensor and is_known)

    def _observe(self, bay: Bay, now_ms: int) -> None:
        point, link, car = self.points[bay], self.network.links[bay.machine.name], bay.car
        if bay.limit_w and now_ms > link.lease_ends_ms:
            raise ViolationError(f"{bay.machine.name} still allows {bay.limit_w} W after the end of its lease")
        point.draw_w, point.wants_w = bay.draw_w, car.wants_w(bay.limit_w) if car else 0
        point.is_lowering, point.is_disobedient = link.is_lowering(now_ms), bool(car and car.traits.takes_w)
        point.undelivered_w = link.ordered_w if min(bay.limit_w, link.received_w) > link.ordered_w else None

    def _deliver(self) -> None:
        for client, topic, payload, retained in self.network.arrivals():
            if ("crash", client) not in self._faults_until_ms:
                self.network.note_arrival(topic, payload)
            self.machines[client].receive(topic, payload, retained)

    def _plug_and_unplug(self, now_ms: int) -> None:
        for bay, next_ms in self._next_ms.items():
            if now_ms < next_ms or not bay.machine.agent:
                continue
            if bay.car:
                bay.unplug()
                self._next_ms[bay] = now_ms + self.rng.randint(5000, 30_000)
            else:
                disobeys = self.day == "unruly" and bay is self.park.bays[0]
                bay.plug_in(takes_w=bay.modes_w[-1] * 1.5 if disobeys else None)
                stays = self.day in ("steady", "unruly") or self.rng.random() < 0.5
                self._next_ms[bay] = now_ms + (10 * RUN_MS if stays else self.rng.randint(20_000, 120_000))
                self.counts["cars"] += 1

    def _note_change(self, bay: Bay, before_w: int, now_ms: int) -> None:
        self.counts[f"changes of mode on {self.day} days"] += 1
        self.counts[f"stops on {self.day} days"] += bool(bay.car and not bay.limit_w)
        if bay.limit_w < before_w:
            self._lowered_ms[bay] = now_ms
        else:
            sent_ms = self.network.links[bay.machine.name].raise_sent_ms(bay.limit_w, self._lowered_ms[bay], now_ms)
            self.electrician.check_raise(self.points[bay], sent_ms)
        if self.day == "steady":
            planned_w = self._counted_w([planned_mode_w(self.site, each.machine.name) for each in self.park.bays])
            self._calm.note_change(f"{bay.machine.name} goes from {before_w} to {bay.limit_w} W", planned_w, now_ms)

    def _counted_w(self, modes_w: list[int]) -> Flows:
        """The bays' modes as the site counts them: one of unknown wiring in full on each phase, and once on the cap."""
        main, known = Outlet(self.park.wires.main, (1, 2, 3)), self.park.settings.wiring
        pairs = zip(self.park.bays, modes_w, strict=True)
        loads = ((bay.outlet, w) if bay.machine.name in known else (main, 3 * w) for bay, w in pairs)
        return self._building.flows_w(loads) | {CAP: sum(modes_w)}

    def _check_nothing_is_wasted(self) -> None:
        """Check that no device wants more while power is unused.

        Skipped with unknown wiring or export from a branch, where the site rightly grants less than is really free.
        """
        park = self.park
        if len(park.settings.wiring) < len(park.bays) or self._building.has_branch_export:
            return
        self.counts["steady days checked for unused power"] += 1
        for bay in park.bays:
            unused_w = self.electrician.unused_w(bay.outlet, self._counted_w([each.limit_w for each in park.bays]))
            if bay.limit_w < bay.modes_w[-1] and unused_w >= bay.modes_w[0]:
                raise ViolationError(f"{unused_w:.0f} W stay unused while {bay.machine.name} wants more")

    def _update_faults(self, now_ms: int) -> None:
        for fault, name in [key for key, until_ms in self._faults_until_ms.items() if until_ms <= now_ms]:
            del self._faults_until_ms[fault, name]
            set_fault(fault, name, self.network, self.machines, active=False)
            if (fault, name) == ("crash", self.site.name):
                self.network.site_restarted()
        if self.rng.random() < 0.02:
            fault = self.rng.choice(("crash", "crash", "deaf", "mute", "dropout", "broker"))
            name = "" if fault in ("dropout", "broker") else self.rng.choice(["yard", *self.machines])
            if (fault, name) not in self._faults_until_ms:
                self._faults_until_ms[fault, name] = now_ms + self.rng.choice((STEP_MS, 5000, 20_000, 60_000))
                set_fault(fault, name, self.network, self.machines, active=True)
                self.counts["faults"] += 1
