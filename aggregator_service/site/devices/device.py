"""What a site remembers of one device between its reports."""

from dataclasses import dataclass, field

from aggregator_service.circuits.tree import Wiring
from aggregator_service.loads.draw_estimate import DrawEstimate
from aggregator_service.safety.grantee import Grantee
from aggregator_service.site.requests.open_request import OpenRequest


@dataclass(slots=True, kw_only=True)
class Device(Grantee):
    received_ms: int
    wiring: Wiring | None
    entry: OpenRequest | None = None  # its open request
    behaviour: DrawEstimate = field(default_factory=DrawEstimate)
    earlier_w: int = 0  # its target before the present plan

    @property
    def draw_w(self) -> int:
        return self.report.mode_w if self.report.draw_w is None else self.report.draw_w

    def switches_to(self, mode_w: int, now_ms: int) -> None:
        self.behaviour.granted(self.granted_w, mode_w, now_ms)
        self.granted_w = mode_w

    def summary(self) -> tuple[object, ...]:
        """What is worth a grant of its own when it changes. All else waits for the next report."""
        return self.target_w, self.may_move, self.planned, self.shortfall_wh > 0

    def rest(self, reason: str) -> None:
        """It needs nothing."""
        self.target_w, self.reason, self.planned = 0, reason, True
        self.limit = ""
        self.may_move, self.invitation, self.finish_ms, self.shortfall_wh = False, None, None, 0
