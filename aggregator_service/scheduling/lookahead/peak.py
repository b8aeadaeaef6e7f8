"""Chooses the peak import that a site with a demand charge stays under."""

import math

import numpy as np

from aggregator_service.scheduling.cost_forecast import CostForecast
from aggregator_service.scheduling.lookahead.needs import Needs

BUSY_DAYS = 0.5  # the share of the days left on which a higher peak is expected to be of use again


def level_kw(prospects: CostForecast, needs: Needs, slot_hours: float) -> float:
    """Return the import limit: the peak that is billed anyway, or the lowest peak that serves every request on time.

    The limit rises above the billed peak only as far as the energy gained is worth the demand charge.
    """
    terms = prospects.terms
    if not terms.demand_charge_per_kw:
        return math.inf
    ends = np.arange(1, len(prospects.other_kw) + 1)
    can_wait_kwh = needs.top_kwh[:, None] * np.maximum(0, needs.due_slots[:, None] - ends)
    due_kwh = np.maximum(0, needs.kwh[:, None] - can_wait_kwh).sum(axis=0) + prospects.coming_due_kwh
    levels_kw = (due_kwh / slot_hours + prospects.other_kw.cumsum()) / ends
    if terms.worth_per_kwh is not None:
        days = 1 + BUSY_DAYS * terms.billed_slots * slot_hours / 24
        gain_per_kw = (terms.worth_per_kwh - terms.price_per_kwh).cumsum() * slot_hours * days
        levels_kw = levels_kw[gain_per_kw >= terms.demand_charge_per_kw]
    for_anyone_kw = float(prospects.other_kw.min()) + max(request.modes_kw[0] for request in needs.requests)
    return max(prospects.peak_kw, for_anyone_kw, float(levels_kw.max(initial=0)))
