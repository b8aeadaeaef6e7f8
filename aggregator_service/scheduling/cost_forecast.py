"""The prices and forecasts that a site plans its costs with. Each array starts with the present slot."""

import math
from collections.abc import Mapping

import numpy as np
from msgspec import Struct
from numpy.typing import NDArray

HORIZON_HOURS = 36
MAX_SLOTS = 288
UNSTATED_WORTH = 4  # times the highest price ahead: what a kWh is taken to be worth where the operator has not said
STEPS = 10  # the number of steps into which a stated stay, and a stated energy, are divided

Series = NDArray[np.float64]


def horizon_slots(slot_hours: float) -> int:
    return min(MAX_SLOTS, max(2, math.ceil(HORIZON_HOURS / slot_hours)))


class TariffTerms(Struct, frozen=True, kw_only=True):
    """The tariff's prices and charges for the slots ahead."""

    price_per_kwh: Series
    export_per_kwh: Series
    demand_charge_per_kw: float = 0
    billed_slots: float = 0  # slots until the billing period ends and the peak is reset
    # The loss for each kWh that a car leaves without; None if deadlines outrank cost.
    worth_per_kwh: float | None = None
    margin_slots: float = 0  # how long before each deadline charging should be done
    known_slots: float = math.inf  # the prices after this many slots are guesses

    @property
    def car_worth(self) -> float:
        """What a kWh that a car leaves without is taken to cost."""
        if self.worth_per_kwh is not None:
            return self.worth_per_kwh
        return UNSTATED_WORTH * float(np.abs(self.price_per_kwh).max()) or 1.0


class PeakCosts(Struct, frozen=True):
    """What the cars of a usual day cost under each limit on the import, above what they cost with no limit."""

    levels_kw: Series
    day_cost: Series
    days: int  # that this was learnt from
    other_peak_kw: float  # of the usual other load


class Driver(Struct, array_like=True):
    """How often one driver has left early and filled up early, and how often the site's usual driver would have."""

    left: float = 0
    usually_left: float = 0
    filled: float = 0
    usually_filled: float = 0

    def risks(self) -> tuple[float, float]:
        """Return the driver's risks of leaving early and of filling up early, as multiples of the site's usual.

        Both are 1 for an unknown driver.
        """
        return (1 + self.left) / (1 + self.usually_left), (1 + self.filled) / (1 + self.usually_filled)


class CostForecast(Struct, frozen=True, kw_only=True):
    """The tariff's terms plus the site's forecasts."""

    terms: TariffTerms
    peak_kw: float  # the highest import that is billed anyway
    other_kw: Series  # the other load, minus the site's own generation
    coming_kw: Series  # the load of requests still to be made, each spread evenly over its stay
    coming_due_kwh: Series  # the energy of those future requests that is due by the end of each slot
    staying: Series  # the share of cars that are still there, at even steps from arrival to the deadline
    taking: Series  # the share that are not yet full, at even steps from nothing to all that they asked for
    drivers: Mapping[str, Driver] = {}  # by tag
    peak_costs: PeakCosts | None = None  # None without a demand charge
    elapsed: float = 0  # the share of the present slot that has passed
