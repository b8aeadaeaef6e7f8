"""A site's past, and the forecast that follows from it."""

import math
from collections.abc import Iterable
from typing import NamedTuple

from aggregator_service.scheduling.cost_forecast import CostForecast, TariffTerms, horizon_slots
from aggregator_service.scheduling.history.coming_cars import ComingCars
from aggregator_service.scheduling.history.peak_costs import PeakHistory
from aggregator_service.scheduling.history.stated_shares import StatedShares
from aggregator_service.scheduling.history.usual_load import UsualLoad
from aggregator_service.scheduling.history.visits import Visit, Visits

NEWS_SHARE = 0.25  # what was worked out from the visits is renewed daily, and when their number has grown by this share


class _Learnt(NamedTuple):
    visits: int  # how many lie behind it
    day: int
    shares: StatedShares
    coming: ComingCars


def has_grown(count: int, earlier: int) -> bool:
    return count > earlier * (1 + NEWS_SHARE)


class SiteHistory:
    def __init__(
        self, slot_hours: float, visits: Iterable[Visit] = (), usual_other_kw: list[float | None] | None = None
    ) -> None:
        self.slot_hours, self.slots = slot_hours, horizon_slots(slot_hours)
        self.visits, self.other_load = Visits(visits), UsualLoad(slot_hours, self.slots, usual_other_kw)
        self._peaks = PeakHistory(slot_hours)
        self._learnt: _Learnt | None = None

    def add_past(self, visits: Iterable[Visit]) -> None:
        """Take in visits from before those that the site has seen, such as imported records."""
        self.visits.replace_all(sorted([*self.visits.all, *visits], key=lambda visit: visit.arrived_h + visit.stay_h))
        self._learnt, self._peaks = None, PeakHistory(self.slot_hours)

    def forecast(self, slot: float, hour: float, other_kw: float, peak_kw: float, terms: TariffTerms) -> CostForecast:
        """`slot` is the present on the scale of the other load's slots, and `hour` on that of the visits."""
        visits, whole, day = self.visits, math.floor(slot + 1e-9), math.floor(hour / 24)
        if (learnt := self._learnt) is None or has_grown(visits.count, learnt.visits) or day != learnt.day:
            coming = ComingCars(visits, day, self.slot_hours, self.slots)
            learnt = self._learnt = _Learnt(visits.count, day, StatedShares(visits), coming)
        if terms.demand_charge_per_kw and self._peaks.day != day:
            self._peaks.update(visits, hour, terms, self.other_load.day_kw(whole))
        coming_kw, coming_due_kwh = learnt.coming.forecast(hour)
        return CostForecast(
            terms=terms,
            peak_kw=peak_kw,
            other_kw=self.other_load.forecast_kw(whole, other_kw),
            coming_kw=coming_kw,
            coming_due_kwh=coming_due_kwh,
            staying=learnt.shares.staying,
            taking=learnt.shares.taking,
            drivers=learnt.shares,
            peak_costs=self._peaks.costs,
            elapsed=max(0, slot - whole),
        )
