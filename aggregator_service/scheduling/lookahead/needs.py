"""What the requests at a site are likely to need, and by when, as one array for each figure."""

import numpy as np

from aggregator_service.scheduling.cost_forecast import STEPS, CostForecast, Series
from aggregator_service.scheduling.model import Snapshot
from aggregator_service.scheduling.modes import by_id

BOOKED_CHANCE = 0.6  # the chance that a car is full within the energy that is booked for it
HALF_CHANCE = 0.85  # the chance that the energy planned as a car's first half covers half of what it really takes
_SHARES = np.linspace(0, 1, STEPS + 1)


class Needs:
    def __init__(self, site: Snapshot, prospects: CostForecast) -> None:
        self.requests, self._prospects = by_id(site.requests), prospects
        rows = [(r.remaining_kwh, r.energy_kwh, r.due_slots, r.waited_slots, r.modes_kw[-1]) for r in self.requests]
        self._asked_kwh, self._energy_kwh, self.due_slots, self._waited, top_kw = np.array(rows, float).T
        self.top_kwh = top_kw * site.slot_hours
        self.got_kwh = np.maximum(0, self._energy_kwh - self._asked_kwh)
        self._stated_slots = np.maximum(self._waited + self.due_slots, 1e-6)
        self.due_slots -= prospects.terms.margin_slots
        # A driver's chances are the site's, raised to the power of that driver's risk.
        risks = [driver.risks() if (driver := prospects.drivers.get(r.tag)) else (1, 1) for r in self.requests]
        self._leave_risk, self._fill_risk = np.array(risks, float).T
        self._still_there = np.interp(self._waited / self._stated_slots, _SHARES, prospects.staying)
        self._unfilled = np.interp(self.got_kwh / self._energy_kwh, _SHARES, prospects.taking)
        self.kwh = self._asked_kwh if prospects.terms.worth_per_kwh is None else self._enough_kwh(BOOKED_CHANCE)
        self.to_half_kwh = (self._enough_kwh(HALF_CHANCE) - self.got_kwh) / 2
        self.leaving = 1 - (prospects.staying[-1] / self._still_there) ** self._leave_risk  # chance of leaving early

    def staying(self, slots: int) -> Series:
        """For each car and slot before its deadline, the chance that it is still there."""
        shares = (self._waited[:, None] + np.arange(slots)) / self._stated_slots[:, None]
        chances: Series = np.interp(shares, _SHARES, self._prospects.staying) / self._still_there[:, None]
        return chances ** self._leave_risk[:, None] if self._prospects.drivers else chances

    def stay_slots(self, chance: float) -> Series:
        """Return how many more slots each car stays with probability `chance`, at most until its deadline."""
        share = np.interp(-(chance ** (1 / self._leave_risk)) * self._still_there, -self._prospects.staying, _SHARES)
        slots: Series = np.maximum(0, share * self._stated_slots - self._waited)
        return slots

    def _enough_kwh(self, chance: float) -> Series:
        """Return the further kWh that would fill each car with probability `chance`."""
        share = np.interp(-((1 - chance) ** (1 / self._fill_risk)) * self._unfilled, -self._prospects.taking, _SHARES)
        kwh: Series = np.minimum(self._asked_kwh, np.maximum(share * self._energy_kwh - self.got_kwh, self.top_kwh))
        return kwh
