"""What a month's charges would have cost under `equal-share`, less what they did cost. See docs/dashboard.md."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from itertools import pairwise
from zoneinfo import ZoneInfo

from msgspec import Struct

from aggregator_service.accounts.baseline import Car, play_equal_share
from aggregator_service.accounts.costs import cost_per_kwh, import_wh, sun_share
from aggregator_service.accounts.peaks import demand_charge, mean_peak_kw
from aggregator_service.protocol.accounts import Charge, Month, Price, Quarter
from aggregator_service.settings.wiring import SiteWiring

ROUNDING_KW = 0.01
# Of the month's energy. The first cars to leave are those that could not wait, so alone they say little about the site.
LEAST_COMPARED = 0.5


class Saving(Struct, frozen=True, kw_only=True):
    """An amount is above 0 if the site paid less than it would have under `equal-share`."""

    energy_cost: float | None  # None without prices
    demand_charge: float | None  # None without a demand charge
    charges: int  # that were compared
    energy_wh: int  # of those charges
    short_wh: int  # of that energy, what `equal-share` would not have delivered before the cars left
    equal_share_peak_w: int


def saving(
    month: Month, charges: Sequence[Charge], quarters: Sequence[Quarter], wiring: SiteWiring, zone: ZoneInfo
) -> Saving | None:
    """Compare the charges that ended in a month. Returns None if too little energy can be compared.

    `quarters` should reach from the first arrival, or the month's start if that is earlier, to the month's end.
    All other energy in them, such as that of cars that are still plugged in, stays where it was on both sides.
    """
    has_prices = any(quarter.prices for quarter in quarters)
    # Energy that moved into a time without prices would seem to be free.
    comparable = sorted((q for q in quarters if q.prices or not has_prices), key=lambda quarter: quarter.from_s)
    numbers = {round(quarter.from_s * 1000): number for number, quarter in enumerate(comparable)}
    cars = [car for charge in charges if (car := _car(charge, numbers, wiring))]
    own = [quarter for quarter in quarters if month.from_s <= quarter.from_s < month.to_s]
    energy_wh = sum(car.energy_wh for car in cars)
    if not cars or energy_wh < LEAST_COMPARED * sum(q.devices_wh for q in comparable if q.from_s >= month.from_s):
        return None
    moved_wh = play_equal_share(cars, comparable, wiring.tree)
    real_kw, baseline_kw = _peaks_kw(month, own, {comparable[n].from_s: wh for n, wh in moved_wh.items()}, zone)
    for car in cars:  # both sides buy the same energy: what a car would have left without is bought when it really was
        for number, wh in car.undelivered_wh().items():
            moved_wh[number] += wh
    energy_cost = sum(_cost(comparable[number], wh) - _cost(comparable[number], 0) for number, wh in moved_wh.items())
    peak_cost = demand_charge(month, baseline_kw) - demand_charge(month, real_kw)
    return Saving(
        energy_cost=round(energy_cost, 4) + 0.0 if has_prices else None,  # adding 0.0 turns -0.0 into 0.0
        demand_charge=round(peak_cost, 4) + 0.0 if month.demand_charge_per_kw or month.demand_steps else None,
        charges=len(cars),
        energy_wh=round(energy_wh),
        short_wh=round(sum(car.energy_wh - car.received_wh for car in cars)),
        equal_share_peak_w=round(baseline_kw * 1000),
    )


def _car(charge: Charge, numbers: Mapping[int, int], wiring: SiteWiring) -> Car | None:
    """None if the journal does not tell when the car was there, what it could take, or when it took its energy."""
    drawn_wh: dict[int, float] = defaultdict(float)
    for line in charge.lines:
        if line.quarter_ms not in numbers:
            return None
        drawn_wh[numbers[line.quarter_ms]] += line.wh
    drawn_wh = {number: wh for number, wh in sorted(drawn_wh.items()) if wh > 0}
    if charge.is_incomplete or not (drawn_wh and charge.modes_w):
        return None
    return Car(charge, drawn_wh, wiring.of(charge.device, charge.terminals))


def _cost(quarter: Quarter, added_wh: float) -> float:
    """What all devices' energy in a quarter costs, with `added_wh` more of it. They share the surplus."""
    devices_wh = max(0, quarter.devices_wh + added_wh)
    from_sun = sun_share(quarter, devices_wh)
    return devices_wh / 1000 * sum(cost_per_kwh(price, from_sun) * share for price, share in price_shares(quarter))


def price_shares(quarter: Quarter) -> list[tuple[Price, float]]:
    """Each price of a quarter, with the share of the quarter for which it applied."""
    edges_s = [quarter.from_s, *(price.from_s for price in quarter.prices[1:]), quarter.to_s]
    shares = ((to_s - from_s) / (quarter.to_s - quarter.from_s) for from_s, to_s in pairwise(edges_s))
    return list(zip(quarter.prices, shares, strict=False))


def _peaks_kw(
    month: Month, quarters: Sequence[Quarter], moved_wh: Mapping[float, float], zone: ZoneInfo
) -> tuple[float, float]:
    """The month's peak, and its peak with `moved_wh` added to the quarters that begin at those times."""

    def baseline_wh(quarter: Quarter) -> float | None:
        return None if (wh := import_wh(quarter)) is None else wh + moved_wh.get(quarter.from_s, 0)

    real_kw, baseline_kw = (mean_peak_kw(month, quarters, zone, energy) for energy in (import_wh, baseline_wh))
    if (billed_kw := month.peak_w / 1000) > real_kw + ROUNDING_KW:  # it was set before the journal began
        return billed_kw, max(billed_kw, baseline_kw)
    return real_kw, baseline_kw
