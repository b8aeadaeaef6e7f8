"""The closed-loop trial's checker: compares the true currents with each fuse, on every phase, and with the cap."""

from collections import Counter

from sim_devices.faults.car_park import MAX_UP_MS, STEP_MS, Bay, CarPark, Day
from sim_devices.faults.machines import ViolationError
from sim_devices.physics.wires import VOLTS, Fuse

CAP: Fuse = ("cap", 0)
DEFAULT_LAG_MS = 10_000  # the meter lag that a site assumes by default
Flows = dict[Fuse, float]


class Electrician:
    def __init__(self, park: CarPark, day: Day, counts: Counter[str]) -> None:
        self._park, self._day, self._counts = park, day, counts
        physics, settings = park.physics, park.settings
        self.limits_w = park.wires.max_w | {CAP: float(settings.cap_w)}
        # The site's estimate cannot be finer than its meter. A site that is not told the meter's noise may also mistake
        # a small step in the load for noise.
        self._slack_w = 2 + (physics.noise_w if park.is_told else 2 * physics.noise_w + 115) * len(park.meters)
        self._lag_ms = physics.age_ms if park.is_told else DEFAULT_LAG_MS
        self._blind_ms = physics.age_ms + physics.period_ms + 1000
        self._settle_ms = settings.settle_ms
        if day == "stormy":  # a reading may be lost, and so may a grant that lowers a device
            self._blind_ms += settings.meters[0].traits().max_age_ms + settings.lease_ms * 11 // 10
        self._others: list[Flows] = []
        self._over_since_ms: dict[Fuse, int] = {}
        self._rose_ms: dict[Fuse, int] = {}
        self._following_until_ms = 0  # until then, a reading may show the draw from before the last lowering
        self._excused_ms: dict[Fuse, int] = {}

    def with_cap(self, flows_w: Flows) -> Flows:
        flows_w[CAP] = sum(flows_w[self._park.wires.main, phase] for phase in (1, 2, 3))
        return flows_w

    def note_other(self, other_w: Flows, now_ms: int) -> None:
        if self._others and other_w is not self._others[-1]:
            for fuse, before_w in self._others[-1].items():
                if other_w[fuse] > before_w:
                    self._rose_ms[fuse] = now_ms
                    self._excused_ms[fuse] = max(0, self._following_until_ms - now_ms)
        self._others.append(other_w)

    def note_cut(self, now_ms: int) -> None:
        self._following_until_ms = now_ms + self._settle_ms + self._lag_ms - self._park.physics.age_ms + 1000

    def check_raise(self, raised: Bay) -> None:
        """Check that a raised limit is safe.

        Once every car has followed its limit, the total must fit beside the other load that a meter could last have
        seen.
        """
        park = self._park
        loads = ((bay.outlet, bay.car.wants_w(bay.limit_w)) for bay in park.bays if bay.car)
        wanted_w = self.with_cap(park.wires.flows_w(loads))
        # Without a sensor, a car that has yet to start can hide a rise in other load of the same size.
        hidden_ms = 0 if all(bay.has_sensor for bay in park.bays) else MAX_UP_MS
        if raised.car and raised.car.wants_w(raised.limit_w) > raised.draw_w:
            for fuse in (*park.wires.fuses(raised.outlet), CAP):
                self._check_fits(fuse, wanted_w[fuse], self._blind_ms + hidden_ms, "are raised to")

    def check(self, devices_w: Flows, now_ms: int) -> None:
        other_w, was_over = self._others[-1], self._over_since_ms
        self._over_since_ms = {
            fuse: was_over.get(fuse, now_ms)
            for fuse, flow_w in devices_w.items()
            if flow_w and flow_w + other_w[fuse] > self.limits_w[fuse] + self._slack_w
        }
        self._counts["overloads"] += bool(self._over_since_ms and not was_over)
        for fuse, since_ms in self._over_since_ms.items() if self._day != "unruly" else ():
            if since_ms == now_ms:
                self._excused_ms[fuse] = max(0, self._following_until_ms - now_ms)
            self._check_fits(fuse, devices_w[fuse], 2 * self._blind_ms + self._settle_ms + MAX_UP_MS, "draw")
            late_ms = now_ms - max(since_ms, self._rose_ms.get(fuse, 0)) - self._blind_ms - self._settle_ms
            if late_ms >= self._excused_ms.get(fuse, 0):
                raise ViolationError(f"the overload of {fuse} since {since_ms} ms has not ended in time")
            self._counts["overloads that came during a cut, and lasted longer"] += 0 <= late_ms < STEP_MS

    @property
    def is_overloaded(self) -> bool:
        """Whether the cap or a metered fuse is overloaded."""
        return any(fuse == CAP or fuse[0] in self._park.meters for fuse in self._over_since_ms)

    def unused_w(self, bay: Bay) -> float:
        """The extra power that `bay` could be granted if every device drew its full mode, less the meters' noise."""
        park = self._park
        loads = ((b.outlet, b.limit_w) for b in park.bays)
        modes_w, other_w = self.with_cap(park.wires.flows_w(loads)), self._others[-1]
        noise_w = 2 * park.physics.noise_w * len(park.meters) + 1
        spare_w = {f: limit_w - modes_w[f] - max(0, other_w[f]) - noise_w for f, limit_w in self.limits_w.items()}
        return min(spare_w[CAP], *(spare_w[fuse] * len(bay.outlet.phases) for fuse in park.wires.fuses(bay.outlet)))

    def _check_fits(self, fuse: Fuse, devices_w: float, lookback_ms: int, verb: str) -> None:
        """Check that the devices fit under a fuse beside the lowest recent other load. Export adds no room."""
        least_w = max(0, min(other_w[fuse] for other_w in self._others[-lookback_ms // STEP_MS - 1 :]))
        if devices_w > max(0, self.limits_w[fuse] - least_w) + self._slack_w:
            sums = f"{devices_w / VOLTS:.1f} A beside {least_w / VOLTS:.1f} A"
            raise ViolationError(
                f"the devices {verb} {sums}, over the fuse {fuse} of {self.limits_w[fuse] / VOLTS:g} A"
            )
