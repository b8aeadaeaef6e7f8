"""What a site remembers of one device between its reports."""

from dataclasses import dataclass

from aggregator_service.messages import Report, Request


@dataclass(slots=True)
class Device:
    id: str
    report: Report
    received_ms: int
    serial: int = 0  # of the next grant
    granted_w: int = 0
    target_w: int = 0  # what the plan wants it to have
    safe_w: int = 0  # its safe mode, if the site has accepted it
    refused: bool = False
    reason: str = "idle"
    move: str = ""
    planned: bool = True  # False from a new request until the next plan

    @property
    def need(self) -> Request | None:
        """Its request, unless that is complete."""
        request = self.report.request
        return request if request and request.remaining_wh and not self.refused else None

    @property
    def draw_w(self) -> int:
        return self.report.mode_w if self.report.draw_w is None else self.report.draw_w
