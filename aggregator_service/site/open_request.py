"""A request that is open at a site."""

from dataclasses import dataclass

from aggregator_service.protocol.messages import Request


@dataclass(slots=True)
class OpenRequest:
    request: Request
    boot: str
    name: str
    asked_ms: int
    deadline_ms: float
    delivered_before_wh: int  # when it came here; less than 0 if trips have added more than it has drawn
    seen_ms: int
    saved_ms: int
    lag_ms: int = 0  # by how much the device's countdown is behind, having stood still during a power cut
    impossible: bool = False  # it could not be met even with the site to itself
    assumed_energy: bool = False
    assumed_deadline: bool = False
    tag: str = ""
    keeps_records: bool = False  # the device sends its own record when the request has ended
    drawing_w: int = 0  # by its last report
    is_sated: bool = False  # when it last had a mode, it did not draw
    pauses: int = 0
    cost: float | None = None  # of its energy so far; None at a site without a tariff
