"""What a site remembers of one device between its reports."""

from dataclasses import dataclass

from aggregator_service.loads.load import Load
from aggregator_service.site.requests.open_request import OpenRequest


@dataclass(slots=True, kw_only=True)
class Device(Load):
    entry: OpenRequest | None = None  # its open request
    earlier_w: int = 0  # its target before the present plan

    def urgent_news(self) -> tuple[object, ...]:
        """A change of these is sent to the device at once. Other changes wait for its next report."""
        return self.target_w, self.may_move, self.planned, self.shortfall_wh > 0

    def rest(self, reason: str) -> None:
        """Plan no power for a device that has no open request."""
        self.target_w, self.reason, self.planned = 0, reason, True
        self.limit = ""
        self.may_move, self.invitation, self.finish_ms, self.shortfall_wh = False, None, None, 0
