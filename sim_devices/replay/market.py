"""What a replayed site may know in a slot: the prices ahead, but only the past and present of its load and cars."""

import numpy as np

from aggregator_service.scheduling.car_odds import CarOdds, usual_wait_for
from aggregator_service.scheduling.cost_forecast import CostForecast, TariffTerms
from aggregator_service.scheduling.history.site_history import SiteHistory, has_grown
from aggregator_service.scheduling.history.visits import Visit
from sim_devices.replay.calendar import start_s
from sim_devices.scenarios.progress import Progress
from sim_devices.scenarios.scenario import Scenario, Site


class ScenarioMarket:
    def __init__(self, site: Site, scenario: Scenario) -> None:
        self.history, self.peak_kw = SiteHistory(scenario.slot_hours), 0.0
        self._site, self._scenario, self._start_h = site, scenario, start_s(scenario) / 3600
        ahead = np.arange(self.history.slots + max(np.size(site.price_per_kwh), np.size(site.export_per_kwh)))
        self._prices, self._exports = (
            np.atleast_1d(series).astype(float).take(ahead, mode="clip")
            for series in (site.price_per_kwh, site.export_per_kwh)
        )
        self.wait_for = usual_wait_for(scenario.worth_per_kwh)
        self._unseen = 0  # the first slot whose other load has not been noted

    def hour(self, slot: int) -> float:
        return self._start_h + slot * self._scenario.slot_hours

    def terms(self, slot: int) -> TariffTerms:
        first = min(slot, len(self._prices) - self.history.slots)
        return TariffTerms(
            price_per_kwh=self._prices[first : first + self.history.slots],
            export_per_kwh=self._exports[first : first + self.history.slots],
            demand_charge_per_kw=self._site.demand_charge_per_kw,
            billed_slots=self._scenario.slots - slot,
            worth_per_kwh=self._scenario.worth_per_kwh,
        )

    def new_others_kw(self, slot: int) -> dict[int, float]:
        """The other load of each slot up to and including `slot` that no earlier call has returned."""
        slots, self._unseen = range(self._unseen, slot + 1) if self._site.other_kw else (), slot + 1
        others_kw = {past: self._site.other_at(past) for past in slots}
        self.peak_kw = max([self.peak_kw, *others_kw.values()])
        return others_kw

    def forecast(self, slot: int) -> CostForecast:
        for past, other_kw in self.new_others_kw(slot).items():
            self.history.other_load.note(past, other_kw)
        return self.history.forecast(slot, self.hour(slot), self._site.other_at(slot), self.peak_kw, self.terms(slot))

    def odds(self, progress: Progress) -> CarOdds:
        visits, request = self.history.visits, progress.request
        if progress.odds is None or has_grown(visits.count, progress.odds[0]):
            stated_h = (request.deadline - request.arrival) * self._scenario.slot_hours
            stated = (None, None) if request.silent else (stated_h, request.energy_kwh)
            progress.odds = visits.count, visits.odds(self.hour(request.arrival), request.tag, *stated)
        return progress.odds[1]

    def note_visit(self, progress: Progress, boundary: int, *, has_left: bool) -> None:
        request, hours = progress.request, self._scenario.slot_hours
        stated_kwh, taken_kwh = 0 if request.silent else request.energy_kwh, request.need_kwh - progress.remaining_kwh
        self.history.visits.add(
            Visit(
                arrived_h=self.hour(request.arrival),
                stay_h=(boundary - request.arrival) * hours,
                need_kwh=self.odds(progress).likely_need_kwh(round(taken_kwh, 6), is_full=not progress.remaining_kwh),
                top_kw=request.modes_kw[-1],
                tag=request.tag,
                stated_h=0 if request.silent else (request.deadline - request.arrival) * hours,
                stated_kwh=stated_kwh,
                has_left=has_left,
            )
        )
