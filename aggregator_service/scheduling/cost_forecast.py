"""What a site that pays for energy expects of the slots ahead. Each array starts with the present slot."""

import math
from collections.abc import Mapping

import numpy as np
from msgspec import Struct
from numpy.typing import NDArray

HORIZON_HOURS = 36
MAX_SLOTS = 288
MAX_DRIVERS = 5000
STEPS = 10  # in which a stated stay, and a stated energy, are followed

Series = NDArray[np.float64]


def horizon_slots(slot_hours: float) -> int:
    return min(MAX_SLOTS, max(2, math.ceil(HORIZON_HOURS / slot_hours)))


class TariffTerms(Struct, frozen=True, kw_only=True):
    """What the site is told."""

    price_per_kwh: Series
    export_per_kwh: Series
    demand_charge_per_kw: float = 0
    billed_slots: float = 0  # until the peak is billed and starts anew
    worth_per_kwh: float | None = None  # of energy that a car leaves without; None if deadlines outrank money
    margin_slots: float = 0  # by which charging should be done before each deadline


class Driver(Struct, array_like=True):
    """How often one driver has left early and filled up early, and how often the site's usual driver would have."""

    left: float = 0
    usually_left: float = 0
    filled: float = 0
    usually_filled: float = 0

    def risks(self) -> tuple[float, float]:
        """Of each, as a multiple of the usual. An unknown driver's are 1."""
        return (1 + self.left) / (1 + self.usually_left), (1 + self.filled) / (1 + self.usually_filled)


class CostForecast(Struct, frozen=True, kw_only=True):
    """Those, and what it has learnt from its own past."""

    terms: TariffTerms
    peak_kw: float  # the highest import that is billed anyway
    other_kw: Series  # less own generation
    coming_kw: Series  # of requests still to be made, each spread evenly over its stay
    coming_due_kwh: Series  # of the same, due by the end of each slot
    staying: Series  # the share of cars that are still there, at even steps from arrival to the deadline
    taking: Series  # the share that are not yet full, at even steps from nothing to all that they asked for
    drivers: Mapping[str, Driver] = {}  # by tag
