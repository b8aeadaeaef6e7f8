"""The prices and other load that a replayed site may know in a slot: future prices, but only past and present load."""

import numpy as np

from aggregator_service.scheduling.cost_forecast import CostForecast, TariffTerms, horizon_slots
from aggregator_service.scheduling.lookahead.site_history import SiteHistory
from sim_devices.scenarios.scenario import Scenario, Site


class ScenarioMarket:
    def __init__(self, site: Site, scenario: Scenario) -> None:
        self.experience = SiteHistory(slot_hours=scenario.slot_hours)
        self._site, self._scenario = site, scenario
        self._prices, self._exports = np.atleast_1d(site.price_per_kwh), np.atleast_1d(site.export_per_kwh)
        self._unseen = 0  # the first slot whose other load has not been noted

    def terms(self, slot: int) -> TariffTerms:
        ahead = np.arange(slot, slot + horizon_slots(self._scenario.slot_hours))
        return TariffTerms(
            price_per_kwh=self._prices.take(ahead, mode="clip"),
            export_per_kwh=self._exports.take(ahead, mode="clip"),
            demand_charge_per_kw=self._site.demand_charge_per_kw,
            billed_slots=self._scenario.slots - slot,
            worth_per_kwh=self._scenario.worth_per_kwh,
        )

    def new_others_kw(self, slot: int) -> dict[int, float]:
        """The other load of each slot up to and including `slot` that no earlier call has returned."""
        slots, self._unseen = range(self._unseen, slot + 1) if self._site.other_kw else (), slot + 1
        return {past: self._site.other_at(past) for past in slots}

    def prospects(self, slot: int) -> CostForecast:
        for past, other_kw in self.new_others_kw(slot).items():
            self.experience.note_other(past, other_kw)
        return self.experience.prospects(slot, self._site.other_at(slot), self.terms(slot))
