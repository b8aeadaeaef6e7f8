"""What a quarter's measurements mean in energy and money. These are pure functions of the journal."""

from aggregator_service.protocol.accounts import Price, Quarter

QUARTER_HOURS = 0.25
LEAST_COVERED = 0.5  # of a quarter, that readings must cover for their mean to stand for all of it


def import_wh(quarter: Quarter) -> float | None:
    """The site's import, below 0 for export. None if the meter was silent for most of the quarter."""
    if not quarter.meter:
        return quarter.devices_wh
    if quarter.metered < LEAST_COVERED:
        return None
    return quarter.meter_wh / quarter.metered + (quarter.devices_wh if quarter.meter == "other" else 0)


def other_wh(quarter: Quarter) -> float | None:
    """The other load less the site's own generation, as it would be without a battery's discharge. None if unknown."""
    if not quarter.meter:
        return 0
    if (covered := quarter.metered + quarter.bridged) < LEAST_COVERED:
        return None
    meter_wh = (quarter.meter_wh + quarter.bridged_wh + quarter.battery_wh) / covered
    return meter_wh - (quarter.devices_wh if quarter.meter == "all" else 0)


def sun_share(quarter: Quarter, devices_wh: float) -> float:
    """The share of this much energy for devices that the quarter's surplus covers."""
    surplus_wh = -(other_wh(quarter) or 0)
    return min(1, surplus_wh / devices_wh) if surplus_wh > 0 and devices_wh > 0 else 0


def cost_per_kwh(price: Price, sun_share: float) -> float:
    """Surplus costs what it would have earned."""
    return sun_share * price.exported + (1 - sun_share) * price.bought
