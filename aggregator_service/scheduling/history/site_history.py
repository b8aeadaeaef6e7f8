"""A site's past, and the forecast that follows from it."""

import math
from collections.abc import Iterable

from aggregator_service.scheduling.cost_forecast import CostForecast, TariffTerms, horizon_slots
from aggregator_service.scheduling.history.coming_cars import ComingCars
from aggregator_service.scheduling.history.peak_costs import PeakHistory
from aggregator_service.scheduling.history.stated_shares import StatedShares
from aggregator_service.scheduling.history.usual_load import UsualLoad
from aggregator_service.scheduling.history.visits import Visit, Visits

NEWS_SHARE = 0.25  # what was worked out from the visits is renewed when their number has grown by this share


def has_grown(count: int, earlier: int) -> bool:
    return count > earlier * (1 + NEWS_SHARE)


class SiteHistory:
    def __init__(
        self, slot_hours: float, visits: Iterable[Visit] = (), usual_other_kw: list[float | None] | None = None
    ) -> None:
        self.slot_hours, self.slots = slot_hours, horizon_slots(slot_hours)
        self.visits, self.other_load = Visits(visits), UsualLoad(slot_hours, self.slots, usual_other_kw)
        self._coming, self._peaks = ComingCars(slot_hours, self.slots), PeakHistory(slot_hours)
        self._shares, self._shares_count, self._shares_day = StatedShares(self.visits), self.visits.count, 0.0

    def add_past(self, visits: Iterable[Visit]) -> None:
        """Take in visits from before those that the site has seen, such as imported records."""
        self.visits.replace_all(sorted([*self.visits.all, *visits], key=lambda visit: visit.arrived_h + visit.stay_h))
        self._coming, self._peaks = ComingCars(self.slot_hours, self.slots), PeakHistory(self.slot_hours)

    def forecast(self, slot: float, hour: float, other_kw: float, peak_kw: float, terms: TariffTerms) -> CostForecast:
        """`slot` is the present on the scale of the other load's slots, and `hour` on that of the visits."""
        visits, whole = self.visits, math.floor(slot + 1e-9)
        if has_grown(visits.count, self._shares_count) or hour // 24 != self._shares_day:
            self._shares, self._shares_count, self._shares_day = StatedShares(visits), visits.count, hour // 24
            self._coming.day = None  # at a young site, this morning's departures are most of what it knows
        if terms.demand_charge_per_kw and self._peaks.day != hour // 24:
            self._peaks.update(visits, hour, terms, self.other_load.day_kw(whole))
        coming_kw, coming_due_kwh = self._coming.forecast(visits, hour)
        return CostForecast(
            terms=terms,
            peak_kw=peak_kw,
            other_kw=self.other_load.forecast_kw(whole, other_kw),
            coming_kw=coming_kw,
            coming_due_kwh=coming_due_kwh,
            staying=self._shares.staying,
            taking=self._shares.taking,
            drivers=self._shares,
            peak_costs=self._peaks.costs,
            elapsed=max(0, slot - whole),
        )
