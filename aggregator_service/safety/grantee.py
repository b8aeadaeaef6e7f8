"""A device as its grants see it: what it last reported, what the plan wants for it, and what it has been told."""

from dataclasses import dataclass

from aggregator_service.protocol.messages import Invitation, Report


@dataclass(slots=True, kw_only=True)
class Grantee:
    id: str
    report: Report
    safe_w: int = 0  # its safe mode, if the site has accepted it
    serial: int = 0  # the number of the next grant that answers the latest report
    granted_w: int = 0
    target_w: int = 0  # what the plan wants it to have
    reason: str = "idle"
    limit: str = ""  # the cap or fuse that keeps it below its top mode, at a site with circuits
    may_move: bool = False  # the paper's rule lets it look for another site
    invitation: Invitation | None = None
    finish_ms: int | None = None
    shortfall_wh: int = 0
    planned: bool = True  # False from a new request until the next plan

    def most_w(self, mode_w: int) -> int:
        """The most that the device may draw on a grant of this mode."""
        return mode_w

    def switches_to(self, mode_w: int, now_ms: int) -> None:
        self.granted_w = mode_w
