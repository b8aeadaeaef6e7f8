"""What a site answers from its accounts, as docs/protocol.md describes it. Dates are seconds since 1970."""

from typing import Literal

from msgspec import Struct

DemandShare = Literal["none", "by_energy", "by_peak"]


def card_of(tag: str) -> str:
    """The one spelling of a card's tag. Chargers differ in the case in which they report the same card."""
    return tag.strip().upper()


class Price(Struct, array_like=True, gc=False):
    """The prices of a kWh from `from_s` until the next price, or the end of the quarter."""

    from_s: float
    bought: float
    exported: float
    driver: float | None = None  # the operator's own price; None if drivers pay the cost
    is_guess: bool = False  # the feed has not yet given this price


class Quarter(Struct, omit_defaults=True):
    """What was measured at a site in a quarter of an hour of scheduled time."""

    from_s: float
    to_s: float
    prices: list[Price] = []  # empty at a site without prices
    cap_w: int | None = None  # in force at its middle; None if the site was down
    devices_wh: float = 0
    meter: Literal["", "all", "other"] = ""  # what the main meter measures; empty without one
    metered: float = 0  # the share of the quarter that plausible readings cover
    meter_wh: float = 0  # over that share; below 0 for export
    bridged: float = 0  # the rest, if it lies in a short gap; worked out when asked for, and never stored
    bridged_wh: float = 0  # over that share, with the other load of the quarters on either side
    battery_wh: float = 0  # given out by a battery, over the metered share


class Line(Struct, array_like=True, gc=False):
    """A charge's energy in one quarter, at one price."""

    quarter_ms: int  # the quarter's `from_s`, in milliseconds
    price: int  # an index into the quarter's prices
    wh: float
    estimated_wh: float = 0  # the part of `wh` that was spread over a gap, or was not read from a meter


class Charge(Struct, kw_only=True, omit_defaults=True):
    """An ended charge, for a statement. Amounts of money are None if no price is known."""

    number: int  # names it at its site
    device: str
    name: str
    request: str
    tag: str
    asked_s: float
    ended_s: float
    delivered_wh: int
    first_register_wh: int | None = None  # the charger's own meter, at the start and at the end
    last_register_wh: int | None = None
    estimated_wh: int = 0
    is_incomplete: bool = False  # its start or its end was never heard, so it may have had more energy
    cost: float | None = None  # to the site, without the demand charge
    cost_at_once: float | None = None  # if it had drawn its top mode from its arrival
    price: float | None = None  # for the driver, without the demand charge
    unpriced_wh: int = 0  # left out of `cost`
    is_price_guessed: bool = False
    peak_wh: float = 0  # its energy in the windows that set its month's peak
    modes_w: tuple[int, ...] = ()  # empty if the site never saw the request
    terminals: tuple[int, ...] = ()  # that the car used; empty for all
    top_draw_w: int = 0  # the most that it was measured to draw
    top_mode_w: int = 0  # the highest mode that it had for long enough to follow, while it drew
    lines: list[Line] = []  # only if they are asked for; empty for a charge from before the journal


class Month(Struct, kw_only=True, omit_defaults=True):
    """A billing period. It is named after the calendar month in which it begins."""

    name: str
    from_s: float
    to_s: float
    is_closed: bool = False
    currency: str = ""
    peak_w: int = 0  # as measured
    billed_peak_w: int = 0  # at least the tariff's least peak
    demand_charge: float = 0
    added_demand_charge: float = 0  # the part that the site would not have paid without its devices
    demand_share: DemandShare = "none"  # how drivers share that part
    demand_minutes: int = 15
    demand_days: int = 1
    demand_charge_per_kw: float = 0
    demand_steps: list[tuple[float, float]] = []  # the kW up to which each monthly price applies
    least_peak_kw: float = 0
    peak_windows_s: list[tuple[float, float]] = []
    unmetered_quarters: int = 0  # in which the main meter was silent, or the site was down


class Dimming(Struct, kw_only=True, omit_defaults=True):
    """A stretch of an outside limit, of at most a quarter of an hour."""

    from_s: float
    to_s: float
    limit_w: int
    devices_only: bool = False  # the limit and the draw are of the devices alone
    is_silent: bool = False  # the limit is the configured one for a silent signal
    first_w: int | None = None  # the measured draw; None if it was not measured
    highest_w: int | None = None
    mean_w: int | None = None
    last_w: int | None = None
    over_s: float = 0  # for which the draw was above the limit
    unmeasured_s: float = 0
