"""Finds modes that add up closely to a request's energy, like coins to a price.

A request's last slot holds a whole mode but uses only part of it, and the rest is wasted.
"""

import math
from bisect import bisect_left
from functools import lru_cache

from aggregator_service.scheduling.model import Waiting

CHANGE_SLOTS = 4  # all slots but this many, and the present one, are taken to run at the top mode
MAX_MODES = 8  # with more modes than this, little is wasted anyway
NEGLIGIBLE = 0.02  # of the top mode


def avoidable_waste_kw(request: Waiting, modes_kw: tuple[float, ...], slot_hours: float) -> dict[float, float]:
    """For 0 and each mode that can still meet the deadline, return the extra waste if that mode is chosen now.

    Empty while the choice does not matter yet.
    """
    top_kw, need = modes_kw[-1], request.remaining_kwh / slot_hours
    at_top = need / top_kw
    later = math.floor(request.due_slots) - 1 if request.due_slots > 0 else math.ceil(at_top)
    full = max(0, math.ceil(at_top) - CHANGE_SLOTS + 1)
    if later < full or (full and later - at_top >= CHANGE_SLOTS - 1) or len(modes_kw) > MAX_MODES:
        return {}
    totals, need = _totals(modes_kw, min(CHANGE_SLOTS, later - full)), need - full * top_kw
    waste = {}
    for kw in (0.0, *modes_kw):
        index = bisect_left(totals, need - kw - 1e-6)
        if index < len(totals):
            waste[kw] = totals[index] + kw - need
    least = min(waste.values(), default=0)
    return {kw: amount - least if amount - least > NEGLIGIBLE * top_kw else 0.0 for kw, amount in waste.items()}


@lru_cache(maxsize=1024)
def _totals(modes_kw: tuple[float, ...], slots: int) -> list[float]:
    """Every sum of at most `slots` modes."""
    totals = {0.0}
    for _ in range(slots):
        totals |= {round(total + kw, 6) for total in totals for kw in modes_kw}
    return sorted(totals)
