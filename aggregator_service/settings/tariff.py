"""What a site pays for energy and for its peak. docs/tariffs.md has the keys."""

import itertools
import re
from datetime import date, datetime
from typing import Annotated, Literal
from urllib.parse import urlsplit

from msgspec import Meta, Struct, field

from aggregator_service.errors import InputError
from aggregator_service.mqtt.broker_address import is_loopback
from aggregator_service.protocol.accounts import DemandShare
from aggregator_service.protocol.units import Amount
from aggregator_service.settings.foreign_topics import check_topic
from aggregator_service.settings.timetable import DAYS, Day, is_within, minute_of_day

Price = Annotated[float, Meta(ge=-1e6, le=1e6)]
Word = Annotated[str, Meta(max_length=200)]
FeedKind = Literal["entsoe", "nordpool", "energy-charts", "octopus", "tibber", "file", "mqtt"]
_REQUIRED: dict[FeedKind, tuple[str, ...]] = {
    "entsoe": ("area", "token"),
    "nordpool": ("area", "currency"),
    "energy-charts": ("area",),
    "octopus": ("area", "product"),
    "tibber": ("token",),
    "file": ("path",),
    "mqtt": ("topic",),
}


class FeedSettings(Struct, frozen=True):
    kind: FeedKind
    area: Word = ""
    token: Word = ""
    currency: Word = ""
    product: Word = ""
    home: Annotated[int, Meta(ge=1)] = 1
    path: str = ""
    topic: Word = ""
    url: str = ""  # overrides the service's usual URL
    factor: Annotated[float, Meta(gt=0, le=1e6)] = 1  # converts prices into the tariff's currency
    max_price_per_kwh: Amount = 20

    def __post_init__(self) -> None:
        if missing := [key for key in _REQUIRED[self.kind] if not getattr(self, key)]:
            raise InputError(f"{missing[0]}: required for a feed of the kind {self.kind}")
        if not (self.token.isascii() and self.token.isprintable()):
            raise InputError("token: expected printable ASCII")
        if self.topic:
            check_topic("topic", self.topic)
        url = urlsplit(self.url)
        if self.url and not (
            url.hostname and (url.scheme == "https" or (url.scheme == "http" and is_loopback(url.hostname)))
        ):
            raise InputError("url: expected https://, or http:// on loopback")

    def __repr__(self) -> str:
        """Without the token."""
        return f"FeedSettings({self.source})"

    @property
    def source(self) -> str:
        parts = (self.kind, self.area, self.currency, self.product, self.path, self.topic, self.home, self.factor)
        return " ".join(str(part) for part in parts if part)


class PricePeriod(Struct, frozen=True):
    start: str = field(name="from")
    end: str = field(name="to")
    price_per_kwh: Price
    days: tuple[Day, ...] = DAYS
    season: tuple[str, str] | None = None  # its first and last day, as month-day

    def __post_init__(self) -> None:
        minute_of_day("from", self.start)
        minute_of_day("to", self.end)
        for day in self.season or ():
            _check_day_of_year(day)

    def covers(self, local: datetime) -> bool:
        if self.season:
            (first, last), day = self.season, f"{local.month:02}-{local.day:02}"
            if not (first <= day <= last if first <= last else not last < day < first):
                return False
        return is_within(self.start, self.end, self.days, local.weekday(), local.hour * 60 + local.minute)


def _check_day_of_year(text: str) -> None:
    try:
        date.fromisoformat(f"2024-{text}" if re.fullmatch(r"\d\d-\d\d", text) else "")
    except ValueError:
        example = '["11-01", "03-31"]'
        raise InputError(
            f"season: expected its first and last day as month-day, like {example}, got {text!r}"
        ) from None


class DemandStep(Struct, frozen=True):
    up_to_kw: Amount
    price: Amount  # for a month


class TariffSettings(Struct, frozen=True):
    price_per_kwh: Price = 0
    periods: Annotated[tuple[PricePeriod, ...], Meta(max_length=200)] = ()
    feed: FeedSettings | None = None
    tax_percent: Annotated[float, Meta(ge=0, le=1000)] = 0
    export_per_kwh: Price = 0
    worth_per_kwh: Amount | None = None
    demand_charge_per_kw: Amount = 0
    demand_steps: Annotated[tuple[DemandStep, ...], Meta(max_length=100)] = ()
    demand_minutes: Literal[15, 30, 60] = 15
    demand_days: Annotated[int, Meta(ge=1, le=10)] = 1
    currency: Annotated[str, Meta(pattern=r"^([A-Z]{3})?\Z")] = ""  # for display
    # Whose car waits for a lower price. By default regulars', or anyone's if `worth_per_kwh` is set.
    wait_for: Literal["stated", "regulars", "anyone"] | None = None
    export_at_feed_price: bool = False  # `export_per_kwh` is then added to the feed's price
    billing_day: Annotated[int, Meta(ge=1, le=31)] = 1
    least_peak_kw: Amount = 0
    driver_price_per_kwh: Amount | None = None  # None if drivers pay the cost
    demand_share: DemandShare = "none"

    def __post_init__(self) -> None:
        if self.export_at_feed_price and not self.feed:
            raise InputError("export_at_feed_price: it needs a `feed`")
        if self.demand_steps and self.demand_charge_per_kw:
            raise InputError("demand_steps: set either `demand_steps` or `demand_charge_per_kw`, not both")
        if any(b.up_to_kw <= a.up_to_kw or b.price < a.price for a, b in itertools.pairwise(self.demand_steps)):
            raise InputError("demand_steps: expected the steps in rising order")

    @property
    def has_prices(self) -> bool:
        return bool(self.price_per_kwh or self.periods or self.feed or self.driver_price_per_kwh is not None)

    @property
    def topics(self) -> list[str]:
        return [self.feed.topic] if self.feed and self.feed.kind == "mqtt" else []

    def price_at(self, local: datetime, spot_per_kwh: float) -> float:
        """Return the price with tax: the spot price plus that of the first matching period, or else `price_per_kwh`."""
        own = (period.price_per_kwh for period in self.periods if period.covers(local))
        return (spot_per_kwh + next(own, self.price_per_kwh)) * (1 + self.tax_percent / 100)
