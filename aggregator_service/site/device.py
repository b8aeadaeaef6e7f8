"""What a site remembers of one device between its reports."""

from dataclasses import dataclass, field

from aggregator_service.protocol.messages import Invitation, Report
from aggregator_service.site.load_behaviour import LoadBehaviour
from aggregator_service.site.open_requests import OpenRequest


@dataclass(slots=True)
class Device:
    id: str
    report: Report
    received_ms: int
    entry: OpenRequest | None = None  # its open request
    behaviour: LoadBehaviour = field(default_factory=LoadBehaviour)
    safe_w: int = 0  # its safe mode, if the site has accepted it
    serial: int = 0  # of the next grant
    granted_w: int = 0
    target_w: int = 0  # what the plan wants it to have
    earlier_w: int = 0  # its target before the present plan
    reason: str = "idle"
    may_move: bool = False  # by the paper's rule
    invitation: Invitation | None = None
    finish_ms: int | None = None
    shortfall_wh: int = 0
    planned: bool = True  # False from a new request until the next plan

    @property
    def draw_w(self) -> int:
        return self.report.mode_w if self.report.draw_w is None else self.report.draw_w

    def summary(self) -> tuple[object, ...]:
        """What is worth a grant of its own when it changes. All else waits for the next report."""
        return self.target_w, self.may_move, self.planned, self.shortfall_wh > 0

    def rest(self, reason: str) -> None:
        """It needs nothing."""
        self.target_w, self.reason, self.planned = 0, reason, True
        self.may_move, self.invitation, self.finish_ms, self.shortfall_wh = False, None, None, 0
