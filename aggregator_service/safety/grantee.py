"""A device as its grants see it: what it last reported, what the plan wants for it, and what it has been told."""

from dataclasses import dataclass

from aggregator_service.protocol.messages import Invitation, Report


@dataclass(slots=True, kw_only=True)
class Grantee:
    id: str
    report: Report
    safe_w: int = 0  # its safe mode, if the site has accepted it
    serial: int = 0  # of the next grant
    granted_w: int = 0
    target_w: int = 0  # what the plan wants it to have
    reason: str = "idle"
    limit: str = ""  # that keeps it below its top mode, at a site with circuits
    takes_w: int = 0  # what it has been found to take on any grant
    may_move: bool = False  # by the paper's rule
    invitation: Invitation | None = None
    finish_ms: int | None = None
    shortfall_wh: int = 0
    planned: bool = True  # False from a new request until the next plan

    def counts_as(self, mode_w: int) -> int:
        return mode_w and max(mode_w, self.takes_w)

    def switches_to(self, mode_w: int, now_ms: int) -> None:
        self.granted_w = mode_w
