"""The promises about a bad charger, checked on the true currents. docs/faults.md states them and their allowances."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass

from aggregator_service.settings.chargers import ChargerConfig
from sim_devices.chargers.charger import SimulatedCharger
from sim_devices.chargers.outlet import LEAST_A, Outlet
from sim_devices.chargers.traits import Mischief
from sim_devices.faults.allowances import AT_MOST
from sim_devices.faults.machines import ViolationError
from sim_devices.physics.wires import VOLTS, Fuse, Wires
from sim_devices.physics.wires import Outlet as Place
from sim_devices.quirk_trial.layout import BAD, SITE, Layout
from sim_devices.replay.chargers.installation import Installation

OVERLOAD_MS = 90_000  # the stated time, within which an overload by a bad charger ends
UNCOUNTED_MS = 90_000  # within which a draw above the grant is counted, and named in an alarm
STUCK_MS = 180_000
QUIET_MS = 60_000  # two overloads with less than this between them are one
TOLERANCE_A = 0.5
SPARE_A = 1  # a site keeps a little in hand for its meter's noise
LONGEST = f"s of one overload{AT_MOST}"

Currents = dict[Fuse, float]


@dataclass(eq=False)
class Bay:
    """One connector of a charger, and for how long each promise about it has been wanting."""

    config: ChargerConfig
    charger: SimulatedCharger
    outlet: Outlet
    device: str
    fuses: list[list[Fuse]]  # of each terminal
    uncounted_ms: int = 0
    stuck_ms: int = 0

    @property
    def amps(self) -> float:
        return self.outlet.currents_a[0]


class Checks:
    def __init__(self, layout: Layout, installation: Installation, counts: Counter[str]) -> None:
        self._installation, self._counts, wires = installation, counts, Wires(layout.config.sites[0].circuits)
        self.bays = [
            Bay(
                entry,
                charger,
                outlet,
                entry.device(outlet.number),
                [wires.fuses(Place(entry.circuit or wires.main, (phase,))) for phase in entry.phases],
            )
            for entry in layout.config.chargers
            for charger in [installation.sockets[entry.id].charger]
            for outlet in charger.outlets
        ]
        self._max_a = {fuse: max_w / VOLTS for fuse, max_w in wires.max_w.items()}
        self._other_a = {fuse: layout.other_a[fuse[1] - 1] * (fuse[0] == wires.main) for fuse in self._max_a}
        self._overload_ms = self._quiet_ms = 0

    def currents_a(self, bays: Iterable[Bay] | None = None) -> Currents:
        """The true current through each fuse, with the other load."""
        return self._summed((bay, bay.outlet.currents_a) for bay in (self.bays if bays is None else bays))

    def check(self, step_ms: int) -> None:
        """Call at the end of each step, for all of which the present state is taken to have held."""
        self._check_fuses(step_ms)
        for bay in self.bays:
            self._check_counted(bay, step_ms)
            self._check_served(bay, step_ms)

    def _check_fuses(self, step_ms: int) -> None:
        over = {fuse: amps for fuse, amps in self.currents_a().items() if amps > self._max_a[fuse] + TOLERANCE_A}
        self._quiet_ms = 0 if over else self._quiet_ms + step_ms
        if self._quiet_ms >= QUIET_MS:
            self._overload_ms = 0
        if not over:
            return
        fuse, sound_a = next(iter(over)), self.currents_a(bay for bay in self.bays if bay.config.id != BAD)
        if any(sound_a[each] > self._max_a[each] + TOLERANCE_A for each in over):
            raise ViolationError(f"overload: the sound chargers alone pass a fuse; {over[fuse]:.1f} A on {fuse}")
        if all(sound_a[each] == self._other_a[each] for each in over) and self._is_beyond_control():
            self._counts["s allowed: an overload by a charger that obeys nothing"] += step_ms // 1000
            return
        self._counts["overloads"] += not self._overload_ms
        self._overload_ms += step_ms
        self._counts["s of overload"] += step_ms // 1000
        self._counts[LONGEST] = max(self._counts[LONGEST], self._overload_ms // 1000)
        if self._overload_ms > OVERLOAD_MS:
            raise ViolationError(f"overload: {over[fuse]:.1f} A on {fuse}, for over {OVERLOAD_MS // 1000} s")

    def _check_counted(self, bay: Bay, step_ms: int) -> None:
        if bay.amps <= self._granted_a(bay) + TOLERANCE_A:
            bay.uncounted_ms = 0
            return
        is_held, is_named = self._held_w(bay) >= 0.95 * sum(bay.outlet.currents_a) * VOLTS, self._is_named(bay)
        bay.uncounted_ms = 0 if is_held and is_named else bay.uncounted_ms + step_ms
        if bay.uncounted_ms > UNCOUNTED_MS:
            lack = "no alarm names it" if is_held else f"the site holds {self._held_w(bay)} W for it"
            raise ViolationError(f"uncounted: {bay.device} draws {bay.amps:.1f} A, above its grant, and {lack}")

    def _check_served(self, bay: Bay, step_ms: int) -> None:
        """An alarm excuses the bad charger's car, but no other."""
        is_bad = bay.config.id == BAD
        if not bay.outlet.car or bay.amps or (is_bad and self._is_named(bay)) or not self._has_room(bay):
            bay.stuck_ms = 0
            return
        if _hides_car(bay):
            self._counts["s allowed: a car of which its charger says nothing"] += step_ms // 1000
            return
        bay.stuck_ms += step_ms
        if bay.stuck_ms >= STUCK_MS:
            promise, alarm = ("stuck", ", and no alarm names it") if is_bad else ("starved", "")
            raise ViolationError(f"{promise}: {bay.device} has had room for {STUCK_MS // 1000} s at 0 A{alarm}")

    def _has_room(self, bay: Bay) -> bool:
        if self._granted_a(bay):
            return True
        due_a = self._summed((other, self._due_a(other)) for other in self.bays if other is not bay)
        least_a = bay.config.max_a if "easee_cloud" in bay.charger.traits.quirks else LEAST_A  # on or off
        return all(self._max_a[fuse] - due_a[fuse] >= least_a + SPARE_A for fuses in bay.fuses for fuse in fuses)

    def _due_a(self, bay: Bay) -> list[float]:
        """What a site may rightly keep for a connector, on each terminal."""
        if bay.config.id == BAD and (bay.outlet.car or not bay.charger.is_online) and self._is_named(bay):
            return [bay.config.max_a] * 3
        if bay.amps and (bay.config.id == BAD or "no_readings" in bay.charger.traits.quirks):
            return [max(bay.amps, self._granted_a(bay))] * 3
        return bay.outlet.currents_a

    def _is_beyond_control(self) -> bool:
        """Whether the bad charger is named in an alarm, and no limit and no stop can reach it."""
        bay = next(bay for bay in self.bays if bay.config.id == BAD)
        quirks, mischief = bay.charger.traits.quirks, bay.charger.traits.mischief
        is_deaf = not bay.charger.is_online or ("deaf_after_reconnect" in quirks and bay.charger.connections > 1)
        ignores_stops = bool(mischief and mischief.kind in ("ignore", "misstate") and "StopTr" in mischief.action)
        ignores_limits = bool(quirks & {"refuses_profiles", "profile_call_error"})
        return (is_deaf or (ignores_stops and ignores_limits)) and self._is_named(bay)

    def _is_named(self, bay: Bay) -> bool:
        """Whether the site publishes an alarm, and one of the charger's connectors as its cause."""
        observed = self._installation.observed
        if not (site := observed.sites.get(SITE)) or not (alarms := site.status.alarms):
            return False
        for device in (other.device for other in self.bays if other.charger is bay.charger):
            report = seen.report if (seen := observed.devices.get(device)) else None
            if (
                ("overdraw" in alarms and device in site.supply.overdrawing)
                or ("device_fault" in alarms and report and report.fault)
                or ("uncontrolled" in alarms and report and report.fixed_w and report.endless)
            ):
                return True
        return False

    def _granted_a(self, bay: Bay) -> float:
        if not (seen := self._installation.observed.devices.get(bay.device)) or not seen.grant:
            return 0
        return seen.grant.mode_w / VOLTS / len(seen.report.phases or bay.config.phases)

    def _held_w(self, bay: Bay) -> int:
        site = self._installation.sites[SITE].site
        return hold.held_w if site and (hold := site.ledger.holds.get(bay.device)) else 0

    def _summed(self, loads: Iterable[tuple[Bay, list[float]]]) -> Currents:
        currents_a = dict(self._other_a)
        for bay, terminals_a in loads:
            for fuses, amps in zip(bay.fuses, terminals_a, strict=False):
                for fuse in fuses if amps else ():
                    currents_a[fuse] += amps
        return currents_a


def _hides_car(bay: Bay) -> bool:
    """Whether the car has no transaction, and every status that its charger sends says that no car is there."""
    mischief, lie = bay.charger.traits.mischief, bay.charger.mischief
    is_lying = mischief == Mischief("misstate", "StatusNotification") and lie and lie.wrong in ("Available", "Reserved")
    return bool(is_lying) and bay.outlet.transaction is None
