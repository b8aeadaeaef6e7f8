"""The one model of a car: its chance of still being there at each time, and of wanting each further kWh."""

import math
from bisect import bisect_left, bisect_right
from typing import Literal

import numpy as np
from msgspec import Struct

# A distribution is a rising list of values, each with a fixed chance. The chances are finest at the low end, since
# a small chance of an early departure already decides whether a car may wait.
_EDGES = np.concatenate(([0, 0.004, 0.01, 0.018, 0.028, 0.04, 0.055], np.linspace(0.075, 1, 38)))
MIDDLES = (_EDGES[:-1] + _EDGES[1:]) / 2  # the quantile that each value stands for
BELOW: list[float] = _EDGES.tolist()  # the chance of the values before each one; it ends with 1
_REMAINING = 1 - _EDGES
REGULAR_VISITS = 4  # a card with this many past visits is a regular's
NEVER = 1e6  # a stay of this many hours is that of a device which was not seen to leave

WaitFor = Literal["stated", "regulars", "anyone"]  # whose cars wait for a lower price


def usual_wait_for(worth_per_kwh: float | None) -> WaitFor:
    """A stranger's car waits on a guess only where the operator has said what a wrong guess costs."""
    return "regulars" if worth_per_kwh is None else "anyone"


class CarOdds(Struct, frozen=True, gc=False):
    stays_h: list[float]  # from its arrival
    needs_kwh: list[float]  # in all
    has_deadline: bool  # the driver stated one
    stated_kwh: float  # 0 if the driver stated no amount
    own_visits: int  # the past visits of the same card; 0 if several cars share it

    def stay_h(self, waited_h: float, chance_gone: float) -> float | None:
        """How much longer it stays, but for this chance. None if it has outstayed every car like it."""
        stay_h = _quantile_above(self.stays_h, waited_h, chance_gone)
        return None if stay_h is None else math.inf if stay_h >= NEVER else stay_h - waited_h

    def need_kwh(self, taken_kwh: float, chance_full: float) -> float | None:
        """The further energy that fills it with this chance. None if it has taken more than every car like it."""
        need_kwh = _quantile_above(self.needs_kwh, taken_kwh, chance_full)
        return None if need_kwh is None else need_kwh - taken_kwh

    def may_wait(self, wait_for: WaitFor) -> bool:
        """Whether the operator lets this car wait for a lower price."""
        return (
            self.has_deadline or wait_for == "anyone" or (wait_for == "regulars" and self.own_visits >= REGULAR_VISITS)
        )

    def likely_need_kwh(self, taken_kwh: float, *, is_full: bool) -> float:
        """What a car that has left would have taken in all."""
        return taken_kwh + (0 if is_full else self.need_kwh(taken_kwh, 0.5) or 0)

    def staying(self, waited_h: float, ahead_h: np.ndarray) -> np.ndarray:
        """The chance that it is still there at each of these times from now."""
        still_there = _REMAINING[bisect_right(self.stays_h, waited_h + 1e-9)]
        if not still_there:
            return np.zeros(len(ahead_h))
        chances: np.ndarray = _REMAINING[np.searchsorted(self.stays_h, waited_h + ahead_h)] / still_there
        return chances


def _quantile_above(values: list[float], least: float, chance: float) -> float | None:
    first = bisect_right(values, least + 1e-9)
    if first == len(values):
        return None
    return values[max(first, bisect_left(BELOW, BELOW[first] + chance * (1 - BELOW[first]), hi=len(values)) - 1)]
