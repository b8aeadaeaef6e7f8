"""A seeded closed-loop trial: grants change the cars' draw, which changes the meter readings and so the grants."""

import json
import random
from collections import Counter

from sim_devices.faults.car_park import RUN_MS, STEP_MS, Bay, CarPark, Day
from sim_devices.faults.electrician import Electrician, Flows
from sim_devices.faults.machines import DeviceMachine, SiteMachine, ViolationError
from sim_devices.faults.network import Network, Weather
from sim_devices.faults.outages import set_fault

DAYS: tuple[Day, ...] = ("steady", "lively", "stormy", "lively", "steady", "lively", "stormy", "unruly")
CALM_FROM_MS = 60_000  # after the meter's first reading
MOST_UNRULY_SHARE = 0.25  # the share of the run's second half for which a disobedient car may overload a fuse


def run_loop_trial(seed: int) -> Counter[str]:
    """Returns a count of what happened; raises `ViolationError` if a guarantee was broken."""
    trial = LoopTrial(seed)
    try:
        trial.run()
    except ViolationError as error:
        raise ViolationError(f"seed {seed} ({trial.day}), at {trial.network.now_ms} ms: {error}") from None
    finally:
        trial.site.store.close()
    return trial.counts


class LoopTrial:
    def __init__(self, seed: int) -> None:
        self.rng, self.day = random.Random(seed), DAYS[seed % len(DAYS)]
        self.network = Network(self.rng)
        self.counts: Counter[str] = Counter({f"{self.day} days": 1})
        self.park = CarPark(self.day, self.network, self.rng)
        self.site = SiteMachine(self.park.settings, self.network, self.rng)
        self.machines: dict[str, SiteMachine | DeviceMachine] = {"yard": self.site}
        self.machines |= {bay.machine.name: bay.machine for bay in self.park.bays}
        self.electrician = Electrician(self.park, self.day, self.counts)
        # On a steady day cars arrive after the first reading. A first reading taken while cars ramp up is inexact, and
        # its later correction would count as a change.
        first_ms = self.park.physics.period_ms * (self.day == "steady")
        spread_ms = 5000 if self.day == "steady" else 60_000
        self._next_ms = {bay: first_ms + self.rng.randrange(spread_ms) for bay in self.park.bays}
        self._faults_until_ms: dict[tuple[str, str], int] = {}  # when each (fault, machine) ends
        self._appliances_w: list[float] = []
        self._other_w: Flows = {}
        self._draws_w = [0.0] * len(self.park.bays)
        self._devices_w = self.electrician.with_cap(self.park.wires.flows_w(()))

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
        if self.day == "steady":
            self._check_nothing_is_wasted()

    def step(self) -> None:
        now_ms = self.network.now_ms = self.network.now_ms + STEP_MS
        if self.day == "stormy":
            self._update_faults(now_ms)
        self._plug_and_unplug(now_ms)
        self._read_meters(now_ms)
        self._deliver()
        self.site.step()
        self._deliver()
        limits_w = [bay.limit_w for bay in self.park.bays]
        for bay in self.park.bays:
            bay.step(now_ms)
        for bay, before_w in zip(self.park.bays, limits_w, strict=True):
            if bay.limit_w != before_w:
                self._note_change(bay, before_w, now_ms)
        if (draws_w := [bay.draw_w for bay in self.park.bays]) != self._draws_w:
            flows_w = self.park.wires.flows_w((bay.outlet, bay.draw_w) for bay in self.park.bays)
            self._draws_w, self._devices_w = draws_w, self.electrician.with_cap(flows_w)
        self.electrician.check(self._devices_w, now_ms)

    def _deliver(self) -> None:
        for client, topic, payload, retained in self.network.arrivals():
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

    def _read_meters(self, now_ms: int) -> None:
        park = self.park
        if (appliances_w := [appliance.draw_w(now_ms) for appliance in park.appliances]) != self._appliances_w:
            loads = zip((appliance.outlet for appliance in park.appliances), appliances_w, strict=True)
            self._appliances_w, self._other_w = appliances_w, self.electrician.with_cap(park.wires.flows_w(loads))
        self.electrician.note_other(self._other_w, now_ms)
        for circuit, meter in park.meters.items():
            true_w = [
                self._other_w[circuit, p] + self._devices_w[circuit, p] * park.includes_devices for p in (1, 2, 3)
            ]
            reading_w = meter.read(true_w, now_ms)
            if reading_w and self.network.running and ("dropout", "") not in self._faults_until_ms:
                self.site.receive(f"meters/{circuit}", json.dumps(reading_w).encode(), retained=False)

    def _note_change(self, bay: Bay, before_w: int, now_ms: int) -> None:
        self.counts[f"changes of mode on {self.day} days"] += 1
        self.counts[f"stops on {self.day} days"] += bool(bay.car and not bay.limit_w)
        if bay.limit_w < before_w:
            self.electrician.note_cut(now_ms)
        elif self.day != "unruly":
            self.electrician.check_raise(bay)
        if self.day == "steady" and now_ms > self.park.physics.period_ms + CALM_FROM_MS:
            raise ViolationError(f"{bay.machine.name} goes from {before_w} to {bay.limit_w} W while nothing changes")

    def _check_nothing_is_wasted(self) -> None:
        """Check that no device wants more while power is unused.

        Skipped with unknown wiring or export from a branch, where the site rightly grants less than is really free.
        """
        exports = any(a.power_w < 0 and a.outlet.circuit != self.park.wires.main for a in self.park.appliances)
        if len(self.park.settings.wiring) == len(self.park.bays) and not exports:
            for bay in self.park.bays:
                if bay.limit_w < bay.modes_w[-1] and (unused_w := self.electrician.unused_w(bay)) >= bay.modes_w[0]:
                    raise ViolationError(f"{unused_w:.0f} W stay unused while {bay.machine.name} wants more")

    def _update_faults(self, now_ms: int) -> None:
        for fault, name in [key for key, until_ms in self._faults_until_ms.items() if until_ms <= now_ms]:
            del self._faults_until_ms[fault, name]
            set_fault(fault, name, self.network, self.machines, active=False)
        if self.rng.random() < 0.02:
            fault = self.rng.choice(("crash", "crash", "deaf", "mute", "dropout", "broker"))
            name = "" if fault in ("dropout", "broker") else self.rng.choice(["yard", *self.machines])
            if (fault, name) not in self._faults_until_ms:
                self._faults_until_ms[fault, name] = now_ms + self.rng.choice((STEP_MS, 5000, 20_000, 60_000))
                set_fault(fault, name, self.network, self.machines, active=True)
                self.counts["faults"] += 1
