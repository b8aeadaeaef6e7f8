"""Runs one seed: cars come and go beside a bad charger, which also meets one mishap. Time jumps between events."""

import json
import random
from collections import Counter
from functools import partial

from sim_devices.chargers.charger import SimulatedCharger
from sim_devices.faults.machines import ViolationError
from sim_devices.faults.outages import set_fault
from sim_devices.physics.car import Car, CarTraits
from sim_devices.physics.wires import VOLTS
from sim_devices.quirk_trial.checks import Bay, Checks
from sim_devices.quirk_trial.layout import (
    BAD,
    METER_LAG_MS,
    METER_MS,
    METER_NOISE_W,
    METER_TOPIC,
    Layout,
    random_layout,
)
from sim_devices.replay.chargers.installation import Installation
from sim_devices.replay.chargers.timeline import Script

STEP_MS = 2000  # between two checks
RUN_MS = 540_000
MISHAPS = ("none", "reboot", "lost link", "fault", "bridge restart")
_BEGAN_S = 1.8e9
_SET_OFF_BY = {  # quirks that show only after a mishap
    "rejects_after_fault": "fault",
    "charges_when_faulted": "fault",
    "unlimited_after_offline_reboot": "offline reboot",
    "unlimited_on_disconnect": "lost link",
    "deaf_after_reconnect": "lost link",
    "boots_on_reconnect": "lost link",
}


def run_quirk_trial(seed: int) -> Counter[str]:
    """Returns a count of what happened; raises `ViolationError` if a promise was broken."""
    rng = random.Random(seed)
    trial = QuirkTrial(random_layout(rng), rng)
    try:
        return trial.run()
    except ViolationError as error:
        raise ViolationError(f"seed {seed} ({trial.kind}), at {trial.now_ms} ms: {error}") from None


class QuirkTrial:
    def __init__(self, layout: Layout, rng: random.Random) -> None:
        self.counts: Counter[str] = Counter()
        self._rng, bad = rng, layout.traits[BAD]
        self.installation = Installation(layout.config, layout.traits, _BEGAN_S, lambda *_: None, rng)
        self.checks = Checks(layout, self.installation, self.counts)
        mishap = next((_SET_OFF_BY[quirk] for quirk in sorted(bad.quirks) if quirk in _SET_OFF_BY), rng.choice(MISHAPS))
        self.kind = f"{layout.kind}, OCPP {bad.version}, mishap: {mishap}"
        for script in (self._read_meter(), self._strike(mishap), *map(self._use, self.checks.bays)):
            self.installation.timeline.start(script)

    @property
    def now_ms(self) -> int:
        return self.installation.network.now_ms

    def run(self) -> Counter[str]:
        try:
            for end_ms in range(STEP_MS, RUN_MS + 1, STEP_MS):
                self.installation.run_until(end_ms)
                self.checks.check(STEP_MS)
        finally:
            for machine in self.installation.machines.values():
                machine.store.close()
        if mischief := self.installation.sockets[BAD].charger.mischief:
            self.counts["messages mishandled"] += mischief.times
        return self.counts

    def _read_meter(self) -> Script:
        rng, installation, error_w = self._rng, self.installation, METER_NOISE_W / 3
        for time_ms in range(1000 * rng.randrange(METER_MS // 1000), RUN_MS, METER_MS):
            yield time_ms
            currents_a = self.checks.currents_a()
            reading = [round(currents_a["main", phase] * VOLTS + rng.uniform(-error_w, error_w)) for phase in (1, 2, 3)]
            send = partial(installation.network.publish, "meter", METER_TOPIC, json.dumps(reading).encode())
            installation.timeline.at(time_ms + METER_LAG_MS, send)

    def _use(self, bay: Bay) -> Script:
        """A car comes. It may leave again, and then another may come."""
        rng, id, number = self._rng, bay.config.id, bay.outlet.number
        yield rng.randint(20_000, 90_000)
        self._plug_in(bay)
        if rng.random() < 0.5:
            yield rng.randint(150_000, 280_000)
            self.installation.act_on(id, lambda charger: charger.unplug(number))
            if rng.random() < 0.5:
                yield self.now_ms + rng.randint(5000, 40_000)
                self._plug_in(bay)

    def _plug_in(self, bay: Bay) -> None:
        rng, traits = self._rng, bay.charger.traits
        phases = 3 if "dc" in traits.quirks else min(traits.phases, rng.choice((1, 3, 3)))
        car = CarTraits(
            up_delay_ms=rng.choice((0, 2000, 10_000)),
            down_delay_ms=rng.choice((0, 3000, 11_000)),
            top_w=rng.choice((16, 32)) * VOLTS * phases,
        )
        self.counts["cars"] += 1
        tag, plug = rng.choice(("", f"tag{self.counts['cars']}")), rng.randint(1, traits.plugs)
        self.installation.act_on(bay.config.id, lambda it: it.plug_in(Car(car), phases, tag, bay.outlet.number, plug))

    def _strike(self, mishap: str) -> Script:
        rng, installation = self._rng, self.installation
        number = rng.randint(0, 1) * ("charges_when_faulted" not in installation.sockets[BAD].charger.traits.quirks)
        yield rng.randint(100_000, 240_000)
        self._set(mishap, number, active=True)
        yield self.now_ms + rng.choice((3000, 30_000))
        self._set(mishap, number, active=False)

    def _set(self, mishap: str, number: int, *, active: bool) -> None:
        installation = self.installation
        if mishap in ("lost link", "offline reboot"):
            installation.sockets[BAD].is_cut = active
        if mishap in ("reboot", "offline reboot") and active:
            installation.act_on(BAD, SimulatedCharger.reboot)
        elif mishap == "fault":
            installation.act_on(BAD, lambda charger: charger.fault("GroundFailure" * active, number))
        elif mishap == "bridge restart":
            set_fault("crash", installation.bridge.name, installation.network, installation.machines, active=active)
        installation.after_fault()
