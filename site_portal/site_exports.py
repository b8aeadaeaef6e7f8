"""The rows of two CSV files from a site's journal: its quarters of an hour, and its outside limits."""

from collections.abc import Iterator, Sequence
from datetime import datetime
from zoneinfo import ZoneInfo

from aggregator_service.accounts.costs import import_wh, other_wh
from aggregator_service.accounts.saving import price_shares
from aggregator_service.protocol.accounts import Dimming, Month, Quarter

WHOLE = 0.999  # of a quarter; the rest is rounding
_QUARTER_COLUMNS = (
    *("from", "to", "gap", "devices_kwh", "other_kwh", "import_kwh", "battery_kwh", "metered_percent", "cap_kw"),
    *("price_per_kwh", "export_per_kwh", "price_guessed", "sets_peak"),
)
_DIMMING_COLUMNS = (
    *("from", "to", "limit_kw", "applies_to", "cause", "first_kw", "highest_kw", "mean_kw", "last_kw"),
    *("over_limit_s", "unmeasured_s"),
)


def quarter_rows(month: Month, quarters: Sequence[Quarter], zone: ZoneInfo) -> Iterator[Sequence[object]]:
    """`quarters` are in order of time. A time without records between two of them gets one row."""
    yield _QUARTER_COLUMNS
    reached_s = quarters[0].from_s if quarters else 0
    for quarter in quarters:
        if quarter.from_s - reached_s > (quarter.to_s - quarter.from_s) / 2:
            gap = (_local(reached_s, zone), _local(quarter.from_s, zone), "site down")
            yield (*gap, *[None] * (len(_QUARTER_COLUMNS) - len(gap)))
        reached_s, middle_s = quarter.to_s, (quarter.from_s + quarter.to_s) / 2
        yield (
            *(_local(quarter.from_s, zone), _local(quarter.to_s, zone), _gap(quarter)),
            _kilo(quarter.devices_wh),
            _kilo(other_wh(quarter) if quarter.meter else None),
            _kilo(import_wh(quarter)),
            _kilo(quarter.battery_wh or None),
            round(100 * quarter.metered, 1) if quarter.meter else None,
            _kilo(quarter.cap_w),
            *_mean_prices(quarter),
            "yes" if any(price.is_guess for price in quarter.prices) else "",
            "yes" if any(from_s <= middle_s < to_s for from_s, to_s in month.peak_windows_s) else "",
        )


def dimming_rows(dimmings: Sequence[Dimming], zone: ZoneInfo) -> Iterator[Sequence[object]]:
    yield _DIMMING_COLUMNS
    for row in sorted(dimmings, key=lambda row: row.from_s):
        yield (
            *(_local(row.from_s, zone), _local(row.to_s, zone), _kilo(row.limit_w)),
            "devices" if row.devices_only else "site",
            "signal silent" if row.is_silent else "signal",
            *map(_kilo, (row.first_w, row.highest_w, row.mean_w, row.last_w)),
            *(round(row.over_s), round(row.unmeasured_s)),
        )


def _gap(quarter: Quarter) -> str:
    if quarter.cap_w is None:
        return "site down"
    if not quarter.meter or quarter.metered >= WHOLE:
        return ""
    return "meter silent" if import_wh(quarter) is None else "meter partly silent"


def _mean_prices(quarter: Quarter) -> tuple[float | None, float | None]:
    if not (spans := price_shares(quarter)):
        return None, None
    return (
        round(sum(price.bought * share for price, share in spans), 5),
        round(sum(price.exported * share for price, share in spans), 5),
    )


def _local(date_s: float, zone: ZoneInfo) -> str:
    return datetime.fromtimestamp(date_s, zone).isoformat(timespec="seconds")


def _kilo(value: float | None) -> float | None:
    return None if value is None else round(value) / 1000
