"""The one estimate of what a device draws: the least, the expected and the most.

A meter's reading is corrected by the least, a plan counts with the expected, and the ledger holds the most.
"""

from dataclasses import dataclass, field

from aggregator_service.circuits.tree import Wiring
from aggregator_service.loads.overdraw import Overdraw, tolerance_w
from aggregator_service.loads.switch_times import SwitchTimes
from aggregator_service.loads.underdraw import Underdraw
from aggregator_service.protocol.messages import Report
from aggregator_service.safety.grantee import Grantee


@dataclass(slots=True, kw_only=True)
class Load(Grantee):
    """A device as something that draws power: its latest report, and what its past reports have shown."""

    received_ms: int  # when its latest report came
    wiring: Wiring | None
    switched: SwitchTimes = field(default_factory=SwitchTimes)
    underdraw: Underdraw = field(default_factory=Underdraw)
    overdraw: Overdraw = field(default_factory=Overdraw)

    @property
    def is_measured(self) -> bool:
        """Whether its own sensor tells what it draws on each phase."""
        return self.report.draw_w is not None and (self.wiring is None or self.wiring.known)

    @property
    def least_w(self) -> int:
        """The draw that may be put down to the device, so that the rest of a meter's reading is other load."""
        report = self.report
        allowed_w = report.fixed_w or self.most_w(min(report.mode_w, self.granted_w))
        if report.draw_w is None or not self.is_measured:
            return allowed_w
        return min(report.draw_w, allowed_w and allowed_w + self.overdraw.excess_w)

    @property
    def expected_w(self) -> int:
        """Its measured draw, or its mode if it has no sensor."""
        return self.report.mode_w if self.report.draw_w is None else self.report.draw_w

    def most_w(self, mode_w: int) -> int:
        return mode_w and max(mode_w, self.overdraw.on_any_grant_w)

    @property
    def is_overdrawing(self) -> bool:
        """Whether it takes enough above its grant for an alarm."""
        return self.overdraw.on_any_grant_w > 0 or self.overdraw.excess_w > tolerance_w(self.report.mode_w)

    def switches_to(self, mode_w: int, now_ms: int) -> None:
        self.switched.note_grant(self.granted_w, mode_w, now_ms)
        if mode_w < self.granted_w:
            self.overdraw.note_lowering(self.granted_w, now_ms)
        self.granted_w = mode_w

    def learn_from(self, report: Report, now_ms: int) -> bool:
        """Compare a new report with the latest one. Returns whether the estimate has changed enough for a new plan."""
        before = self.report
        if report.mode_w != before.mode_w:
            self.switched.note_reported_mode(report.mode_w, now_ms)
        if report.draw_w is None:
            return self.underdraw.lose_sight()
        known = self._findings()
        self.overdraw.observe(before, report, report.draw_w, now_ms)
        self.underdraw.observe(before, report, report.draw_w, now_ms - self.switched.reported_ms, now_ms)
        return self._findings() != known

    def _findings(self) -> tuple[object, ...]:
        return self.underdraw.findings(), self.overdraw.excess_w, self.overdraw.on_any_grant_w
