"""The checker of the trials with meters: compares the true currents with each fuse, on every phase, and with the cap.

An overload by other load must end within the stated time. It may last longer only while one of the causes in
`allowances.py` is really present, and each such step is counted. docs/faults.md states the rules.
"""

import math
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

from sim_devices.faults.allowances import Allowances, Cause
from sim_devices.faults.building import CAP, STEP_MS, Building, Flows
from sim_devices.faults.machines import ViolationError
from sim_devices.faults.reading_log import News, ReadingLog
from sim_devices.physics.wires import VOLTS, Fuse, Outlet

ACT_MS = 1000  # from a reading's arrival to the lower limit at the car
ROUNDING_W = 2
UNTOLD_NOISE_W = 115  # a site that is not told its meter's noise may take a step of this size for noise


@dataclass(slots=True, eq=False)
class Point:
    """A place where a car charges. The trial keeps these fields up to date."""

    outlet: Outlet  # the phases that the car really uses
    counted_on: Sequence[Fuse]  # the fuses on which the site counts the car, and the cap
    draw_w: float = 0
    wants_w: float = 0  # the draw once the car has followed its limit
    follow_ms: int = 0  # how long the car takes to slow down
    has_sensor: bool = True
    is_lowering: bool = False  # the site has lowered the device, and cannot yet be sure that the car has followed
    undelivered_w: float | None = None  # a lower limit that cannot reach the device, while its lease lasts
    is_disobedient: bool = False


@dataclass(slots=True)
class _Past:
    """The steps at which a point was in each state that can excuse an overload."""

    lowering_ms: list[int] = field(default_factory=list)
    starting_ms: list[int] = field(default_factory=list)
    undelivered: tuple[float, float] = (0, -math.inf)  # the limit, and until when the car may draw more


class Electrician:
    def __init__(
        self, building: Building, cap_w: int, points: Sequence[Point], readings: ReadingLog, counts: Counter[str]
    ) -> None:
        self.limits_w = building.wires.max_w | {CAP: float(cap_w)}
        self.devices_w = building.flows_w(())
        self._building, self._readings, self._counts = building, readings, counts
        self._past = {point: _Past() for point in points}
        self._allowances, self._causes = Allowances(counts), set[Cause]()
        self._noise_w = {fuse: self._unseen_w(fuse) for fuse in self.limits_w}
        self._loads: list[tuple[Outlet, float]] = []
        self._over_since_ms: dict[Fuse, int] = {}
        self._raised_on_ms: dict[Fuse, tuple[int, int]] = {}  # see `_known_at_raise_ms`

    def check_raise(self, raised: Point, sent_ms: int) -> None:
        """Check a raised limit, which the site granted at `sent_ms`.

        Once every car has followed its limit, the total must fit beside the other load that the site had been shown.
        """
        wanted_w = self._building.flows_w((point.outlet, point.wants_w) for point in self._past)
        for fuse in (*self._building.wires.fuses(raised.outlet), CAP):
            self._raised_on_ms[fuse] = self._known_at_raise_ms(fuse, sent_ms)
            if raised.wants_w > raised.draw_w and not self._is_disobeyed(fuse):
                self._check_own_doing(fuse, wanted_w[fuse], "are raised to")

    def check(self, now_ms: int) -> None:
        """Call at the end of every step."""
        self._remember(now_ms)
        other_w, was_over, self._over_since_ms = self._building.other_w[-1], self._over_since_ms, {}
        for fuse, flow_w in self.devices_w.items():
            if flow_w and (excess_w := flow_w + other_w[fuse] - self.limits_w[fuse] - ROUNDING_W) > 0:
                if excess_w > self._noise_w[fuse]:
                    self._over_since_ms[fuse] = was_over.get(fuse, now_ms)
                else:
                    self._causes.add(Cause.NOISE)
        self._counts["overloads"] += bool(self._over_since_ms and not was_over)
        for fuse in self._over_since_ms:
            if self._is_disobeyed(fuse):
                self._causes.add(Cause.DISOBEDIENT)
            else:
                self._check_own_doing(fuse, self.devices_w[fuse], "draw")
                self._check_ends_in_time(fuse, now_ms)
        self._allowances.use(self._causes)
        self._causes.clear()

    @property
    def is_overloaded(self) -> bool:
        """Whether a fuse is overloaded where the site can tell: by a meter on it, or by the sensors of its cars."""
        return any(
            fuse == CAP
            or fuse[0] in self._building.meters
            or all(p.has_sensor for p in self._past if p.is_disobedient and fuse in p.counted_on)
            for fuse in self._over_since_ms
        )

    def unused_w(self, outlet: Outlet, granted_w: Flows) -> float:
        """The extra power that `outlet` could have if every device drew all that it is granted, less the noise."""
        building = self._building
        other_w = building.other_w[-1]

        def spare_w(fuse: Fuse) -> float:
            noise_w = 2 * building.physics.noise_w * len(building.meters_of(fuse))
            return self.limits_w[fuse] - granted_w[fuse] - max(0, other_w[fuse]) - noise_w - ROUNDING_W

        return min(spare_w(CAP), *(spare_w(fuse) * len(outlet.phases) for fuse in building.wires.fuses(outlet)))

    def is_full_to_within_noise(self, modes_w: Flows) -> bool:
        """Whether these modes come so close to some fuse's limit that two readings may disagree on whether they fit."""
        other_w = self._building.other_w[-1]
        return any(
            flow_w and abs(self.limits_w[fuse] - flow_w - max(0, other_w[fuse])) < 2 * self._error_w(fuse)
            for fuse, flow_w in modes_w.items()
        )

    def _remember(self, now_ms: int) -> None:
        for point, past in self._past.items():
            if point.is_lowering:
                past.lowering_ms.append(now_ms)
            if not point.has_sensor and point.wants_w > point.draw_w:
                past.starting_ms.append(now_ms)
            if point.undelivered_w is not None:
                past.undelivered = (point.undelivered_w, now_ms + ACT_MS + point.follow_ms)
        if (loads := [(point.outlet, point.draw_w) for point in self._past]) != self._loads:
            self._loads, self.devices_w = loads, self._building.flows_w(loads)

    def _check_own_doing(self, fuse: Fuse, devices_w: float, verb: str) -> None:
        """Check that the devices fit beside the other load that the site had been shown when it last raised one."""
        known_ms, clearly_ms = self._raised_on_ms.get(fuse, (0, 0))
        if self._fits(fuse, devices_w, known_ms):
            return
        if not self._fits(fuse, devices_w, clearly_ms):
            sums = f"{devices_w / VOLTS:.1f} A beside {self._building.least_other_w(fuse, clearly_ms) / VOLTS:.1f} A"
            raise ViolationError(
                f"the devices {verb} {sums}, over the fuse {fuse} of {self.limits_w[fuse] / VOLTS:g} A"
            )
        self._causes.add(Cause.STARTING)

    def _known_at_raise_ms(self, fuse: Fuse, sent_ms: int) -> tuple[int, int]:
        """The latest instant that the site had been shown; and the latest at which no car without a sensor started."""
        is_blurred = self._blur(fuse, lambda past: past.starting_ms)
        return self._readings.known_ms(fuse, sent_ms), self._readings.known_ms(fuse, sent_ms, is_blurred)

    def _check_ends_in_time(self, fuse: Fuse, now_ms: int) -> None:
        since_ms, physics = self._over_since_ms[fuse], self._building.physics
        follow_ms = max(point.follow_ms for point in self._past if fuse in point.counted_on)
        told_ms = now_ms - ACT_MS - follow_ms  # what the site knew by then must have taken effect

        def is_new(devices_w: float, known_ms: int) -> bool:
            return since_ms > known_ms or self._fits(fuse, devices_w, known_ms)

        devices_w, due_ms = self.devices_w[fuse], told_ms - physics.period_ms - physics.age_ms
        if is_new(devices_w, due_ms):
            return
        known_ms = min(due_ms, self._readings.known_ms(fuse, told_ms))
        clearly_ms = self._readings.known_ms(fuse, told_ms, self._blur(fuse, lambda past: past.lowering_ms))
        reachable_w = self._building.flows_w((p.outlet, self._reachable_w(p, now_ms)) for p in self._past)[fuse]
        if is_new(devices_w, known_ms):
            self._causes.add(Cause.SITE_DOWN if self._readings.site_down_ms > known_ms else Cause.READING_LOST)
        elif is_new(reachable_w, known_ms):
            self._causes.add(Cause.CUT_OFF)
        elif is_new(reachable_w, clearly_ms):
            self._causes.add(Cause.DURING_CUT)
        else:
            raise ViolationError(f"the overload of {fuse} since {since_ms} ms has not ended in time")

    def _reachable_w(self, point: Point, now_ms: int) -> float:
        """What a car would draw if the site's limit had reached it."""
        limit_w, until_ms = self._past[point].undelivered
        return min(point.draw_w, limit_w) if now_ms <= until_ms else point.draw_w

    def _blur(self, fuse: Fuse, steps_ms: Callable[[_Past], list[int]]) -> Callable[[News], bool]:
        """A test of whether news may show one of these steps of a car that the fuse's meters measure."""
        building = self._building
        seen = {fuse if fuse == CAP else (circuit, fuse[1]) for circuit in building.meters_of(fuse)}
        pasts = [past for p, past in self._past.items() if building.includes_devices and seen & {*p.counted_on}]
        return lambda news: any(news.span_from_ms - STEP_MS <= ms <= news.at_ms for p in pasts for ms in steps_ms(p))

    def _is_disobeyed(self, fuse: Fuse) -> bool:
        """Whether a car on this fuse ignores its limit, so that the trial judges the fuse by its share of overload."""
        return any(p.is_disobedient and (p.draw_w or p.wants_w) and fuse in p.counted_on for p in self._past)

    def _fits(self, fuse: Fuse, devices_w: float, from_ms: int) -> bool:
        room_w = max(0, self.limits_w[fuse] - self._building.least_other_w(fuse, from_ms))
        return devices_w <= room_w + ROUNDING_W + self._noise_w[fuse]

    def _unseen_w(self, fuse: Fuse) -> float:
        """The largest overload of a fuse that the error of its meters can hide."""
        untold_w = 0 if self._building.is_told else UNTOLD_NOISE_W * len(self._building.meters_of(fuse))
        return self._error_w(fuse) + untold_w

    def _error_w(self, fuse: Fuse) -> float:
        return self._building.physics.noise_w / (1 if fuse == CAP else 3) * len(self._building.meters_of(fuse))
