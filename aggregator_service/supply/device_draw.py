"""The devices' present and recent draw, as one channel of a meter would see it."""

from collections import deque
from dataclasses import dataclass

from msgspec import Struct

from aggregator_service.circuits.tally import Tally
from aggregator_service.circuits.tree import NA_PER_A, CircuitTree

SPAN_MS = 250  # changes closer together than this are merged


class Draw(Struct, frozen=True, gc=False):
    """The devices' combined draw in watts. For one phase, this is the current times the site's voltage."""

    measured_w: float = 0  # the draw of devices that have a sensor
    assumed_w: float = 0  # the modes of devices without a sensor
    raised_w: float = 0  # the sum of all increases of `assumed_w` so far
    held_w: float = 0  # the most that all devices can be drawing
    settling_w: float = 0  # recent decreases of `assumed_w` that the loads may not have followed yet


class DeviceTallies:
    def __init__(self, tree: CircuitTree, held: Tally) -> None:
        self.measured, self.assumed, self.raised, self.held = Tally(tree), Tally(tree), Tally(tree), held
        self.settling, self._tree = Tally(tree), tree
        self.surprises = 0  # counts reports of a draw that no grant began, and that may therefore be an old one

    @property
    def changes(self) -> int:
        return self.measured.changes + self.assumed.changes + self.held.changes + self.settling.changes

    def through(self, circuit: int, phase: int) -> Draw:
        """Return the devices' draw through one phase of a circuit. Phase 0 means all three together."""
        tallies = (self.measured, self.assumed, self.raised, self.held, self.settling)
        if phase:
            return Draw(*(t.fuses_na[3 * circuit + phase - 1] / NA_PER_A * self._tree.volts for t in tallies))
        return Draw(*(t.circuits_w[circuit] if circuit else t.total_w for t in tallies))


@dataclass(slots=True)
class Extremes:
    least_measured_w: float
    most_measured_w: float
    least_assumed_w: float
    least_raised_w: float
    most_held_w: float
    most_settling_w: float
    most_likely_w: float  # like `most_held_w`, without what the sensors show to be unused

    @classmethod
    def of(cls, draw: Draw) -> "Extremes":
        measured_w, likely_w = draw.measured_w, draw.measured_w + draw.assumed_w + draw.settling_w
        return cls(measured_w, measured_w, draw.assumed_w, draw.raised_w, draw.held_w, draw.settling_w, likely_w)

    def widen(self, other: "Extremes") -> None:
        self.least_measured_w = min(self.least_measured_w, other.least_measured_w)
        self.most_measured_w = max(self.most_measured_w, other.most_measured_w)
        self.least_assumed_w = min(self.least_assumed_w, other.least_assumed_w)
        self.least_raised_w = min(self.least_raised_w, other.least_raised_w)
        self.most_held_w = max(self.most_held_w, other.most_held_w)
        self.most_settling_w = max(self.most_settling_w, other.most_settling_w)
        self.most_likely_w = max(self.most_likely_w, other.most_likely_w)


class DrawHistory:
    def __init__(self, keep_ms: int) -> None:
        self.now = Draw()
        self._keep_ms = keep_ms
        self._past: deque[tuple[int, Extremes]] = deque()  # (end time, extremes) of each past span

    def add(self, draw: Draw, now_ms: int) -> bool:
        """Record the present draw, and return whether it has changed."""
        if draw == self.now:
            return False
        ended = Extremes.of(self.now)
        if self._past and self._past[-1][0] // SPAN_MS == now_ms // SPAN_MS:
            ended.widen(self._past.pop()[1])
        self._past.append((now_ms, ended))
        self.now = draw
        while self._past[0][0] < now_ms - self._keep_ms:
            self._past.popleft()
        return True

    def since(self, from_ms: int) -> Extremes:
        extremes = Extremes.of(self.now)
        for ended_ms, past in reversed(self._past):
            if ended_ms < from_ms:
                break
            extremes.widen(past)
        return extremes
