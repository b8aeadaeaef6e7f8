"""Where a request is and what it still needs: the physics that replay and scoring share."""

from aggregator_service.circuits.tree import Wiring
from aggregator_service.scheduling.car_odds import CarOdds
from aggregator_service.scheduling.model import TOLERANCE_KWH
from sim_devices.scenarios.scenario import Request, Route


class Progress:
    __slots__ = (
        "has_moved", "mode_kw", "odds", "onboard_kwh", "pauses", "ready", "remaining_kwh", "request", "site",
        "unneeded_kwh", "wiring",
    )  # fmt: skip

    def __init__(self, request: Request) -> None:
        self.request = request
        self.site = request.site
        self.ready = request.arrival  # the first slot in which it may draw or move at `site`
        self.remaining_kwh = request.need_kwh
        self.unneeded_kwh = request.energy_kwh - request.need_kwh  # asked for, but more than the battery takes
        self.pauses = 0  # the number of pauses begun, counted by a replay
        self.onboard_kwh = request.initial_kwh
        self.mode_kw = 0.0
        self.has_moved = False
        self.odds: tuple[int, CarOdds] | None = None  # set by a replay, after the number of visits behind them
        self.wiring: Wiring | None = None  # set by a replay, on arrival

    def draw(self, mode_kw: float, hours: float) -> None:
        # Rounding keeps decimal amounts exact, so that equal requests stay tied however they were served.
        left_kwh = (self.remaining_kwh - mode_kw * hours + 5e-10) * 1e9 // 1 / 1e9  # as round(), but much faster
        if left_kwh < TOLERANCE_KWH:
            left_kwh = 0.0
        self.onboard_kwh += self.remaining_kwh - left_kwh
        self.remaining_kwh = left_kwh
        self.mode_kw = mode_kw

    def can_take(self, route: Route) -> bool:
        return self.request.mobile and self.onboard_kwh >= route.kwh - TOLERANCE_KWH

    def move(self, route: Route, slot: int) -> None:
        self.site, self.ready, self.mode_kw = route.to, slot + route.slots, 0.0
        self.has_moved = True
        self.remaining_kwh = round(self.remaining_kwh + route.kwh, 10)
        self.onboard_kwh -= route.kwh
