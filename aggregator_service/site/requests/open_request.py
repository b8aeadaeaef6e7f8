"""A request that is open at a site."""

from typing import Any

from msgspec import Struct

from aggregator_service.protocol.messages import Request
from aggregator_service.scheduling.car_odds import CarOdds


class RequestFacts(Struct, kw_only=True, omit_defaults=True):
    """Fields of an open request that are saved unchanged."""

    request: Request
    boot: str
    name: str
    lag_ms: int  # by how much the device's countdown is behind, having stood still during a power cut
    delivered_before_wh: int  # before it came here; less than 0 if trips have added more than it has drawn
    impossible: bool  # it could not be met even with the site to itself
    assumed_energy: bool = False
    assumed_deadline: bool = False
    at_once: bool = False  # it does not wait for a lower price
    tag: str = ""
    keeps_records: bool = False  # the device sends its own record when the request has ended
    pauses: int = 0

    def facts(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in RequestFacts.__struct_fields__}


class StoredRequest(RequestFacts, kw_only=True):
    asked_s: float
    deadline_s: float
    cost: float | None = None  # so far, as a release without a journal stored it
    cost_at_once: float | None = None


class OpenRequest(RequestFacts, kw_only=True):
    asked_ms: int
    deadline_ms: float
    seen_ms: int
    saved_ms: int
    odds: tuple[int, CarOdds] | None = None  # after the number of visits behind them
    drawing_w: int = 0  # by its last report
    seems_full: bool = False  # the car drew nothing when it last had a mode

    @property
    def counted_wh(self) -> int:
        return self.request.energy_wh - self.request.remaining_wh
