"""Day-ahead prices from each kind of feed. These calls block, so they run outside the control loop."""

import json
from datetime import UTC, datetime, timedelta
from pathlib import Path
from urllib.parse import quote, urlencode, urlsplit
from zoneinfo import ZoneInfo

from msgspec import Struct

from aggregator_service.errors import InputError
from aggregator_service.settings.documents import read_json
from aggregator_service.settings.tariff import FeedSettings
from aggregator_service.tariffs import entsoe
from aggregator_service.tariffs.download import download
from aggregator_service.tariffs.rates import (
    DAY_S,
    MAX_BYTES,
    FeedError,
    Moment,
    Rate,
    Record,
    between_starts,
    listed_rates,
    parse,
)

MAX_PAGES = 20


def fetch(feed: FeedSettings, date_s: float) -> list[Rate]:
    """Fetch the prices from a day before `date_s` to two days after. Prices not yet published are not an error."""
    return _FETCHERS[feed.kind](feed, date_s - DAY_S, date_s + 2 * DAY_S)


def _record(answer: tuple[int, bytes], kind: type[Record]) -> Record:
    status, body = answer
    if status != 200:
        raise FeedError(f"HTTP {status}: {body[:150].decode(errors='replace')!r}")
    return parse(body, kind)


def _utc(date_s: float) -> str:
    return f"{datetime.fromtimestamp(date_s, UTC):%Y-%m-%dT%H}:00Z"


class _Delivery(Struct, rename="camel"):
    delivery_start: Moment
    delivery_end: Moment
    entry_per_area: dict[str, float | None]


class _NordPool(Struct, rename="camel"):
    multi_area_entries: list[_Delivery]


def _nordpool(feed: FeedSettings, from_s: float, _to_s: float) -> list[Rate]:
    url = feed.url or "https://dataportal-api.nordpoolgroup.com/api/DayAheadPrices"
    first, rates = datetime.fromtimestamp(from_s, ZoneInfo("Europe/Oslo")).date(), []
    for day in (first + timedelta(days) for days in range(3)):
        query = {"market": "DayAhead", "date": day, "deliveryArea": feed.area, "currency": feed.currency}
        if (answer := download(f"{url}?{urlencode(query)}"))[0] != 204:
            rates += [
                Rate(entry.delivery_start.timestamp(), entry.delivery_end.timestamp(), price / 1000)
                for entry in _record(answer, _NordPool).multi_area_entries
                if (price := entry.entry_per_area.get(feed.area)) is not None
            ]
    return rates


class _Chart(Struct):
    unix_seconds: list[float]
    price: list[float | None]


def _energy_charts(feed: FeedSettings, from_s: float, to_s: float) -> list[Rate]:
    query = urlencode({"bzn": feed.area, "start": int(from_s), "end": int(to_s)})
    if (answer := download(f"{feed.url or 'https://api.energy-charts.info/price'}?{query}"))[0] == 404:
        return []
    chart = _record(answer, _Chart)
    if len(chart.unix_seconds) != len(chart.price):
        raise FeedError("`unix_seconds` and `price` differ in length")
    return between_starts(chart.unix_seconds, [None if price is None else price / 1000 for price in chart.price])


class _UnitRate(Struct):
    valid_from: Moment
    value_inc_vat: float
    valid_to: Moment | None = None
    payment_method: str | None = None


class _Octopus(Struct):
    results: list[_UnitRate]
    next: str | None = None


def _octopus(feed: FeedSettings, from_s: float, to_s: float) -> list[Rate]:
    product, region = quote(feed.product, safe=""), quote(feed.area, safe="")
    path = f"/v1/products/{product}/electricity-tariffs/E-1R-{product}-{region}/standard-unit-rates/"
    query = urlencode({"period_from": _utc(from_s), "period_to": _utc(to_s), "page_size": 1500})
    url, rates = f"{feed.url or 'https://api.octopus.energy'}{path}?{query}", []
    for _ in range(MAX_PAGES):
        page = _record(download(url), _Octopus)
        rates += [
            Rate(
                row.valid_from.timestamp(), row.valid_to.timestamp() if row.valid_to else to_s, row.value_inc_vat / 100
            )
            for row in page.results
            if row.payment_method != "NON_DIRECT_DEBIT"
        ]
        if not page.next:
            return rates
        if not page.next.startswith("{}://{}/".format(*urlsplit(url)[:2])):
            raise FeedError("its next page is on another host")
        url = page.next
    raise FeedError(f"it has more than {MAX_PAGES} pages")


class _Total(Struct, rename="camel"):
    starts_at: Moment
    total: float | None


class _PriceInfo(Struct):
    today: list[_Total]
    tomorrow: list[_Total] | None = None


class _Subscription(Struct, rename="camel"):
    price_info: _PriceInfo | None


class _Home(Struct, rename="camel"):
    current_subscription: _Subscription | None


class _Viewer(Struct):
    homes: list[_Home]


class _Complaint(Struct):
    message: str = ""


class _Tibber(Struct):
    data: dict[str, _Viewer | None] | None = None
    errors: list[_Complaint] = []


def _tibber(feed: FeedSettings, _from_s: float, _to_s: float) -> list[Rate]:
    prices = "priceInfo(resolution: QUARTER_HOURLY) { today { startsAt total } tomorrow { startsAt total } }"
    body = json.dumps({"query": f"{{ viewer {{ homes {{ currentSubscription {{ {prices} }} }} }} }}"}).encode()
    headers = {"Authorization": f"Bearer {feed.token}", "Content-Type": "application/json"}
    answer = _record(download(feed.url or "https://api.tibber.com/v1-beta/gql", body, headers), _Tibber)
    if answer.errors:
        raise FeedError(f"it answers {answer.errors[0].message[:150]!r}; check `token`")
    homes = viewer.homes if (viewer := (answer.data or {}).get("viewer")) else []
    subscription = homes[feed.home - 1].current_subscription if feed.home <= len(homes) else None
    if not (subscription and (info := subscription.price_info)):
        raise FeedError(f"home {feed.home} of {len(homes)} has no subscription; check `home`")
    rows = [*info.today, *(info.tomorrow or ())]
    return between_starts([row.starts_at.timestamp() for row in rows], [row.total for row in rows])


def _file(feed: FeedSettings, _from_s: float, _to_s: float) -> list[Rate]:
    path = Path(feed.path)
    try:
        if path.stat().st_size > MAX_BYTES:
            raise FeedError(f"{path} is larger than the limit of {MAX_BYTES} bytes")
        return listed_rates(json.dumps(read_json(path)).encode())
    except (InputError, OSError) as error:
        raise FeedError(str(error)) from None


_FETCHERS = {
    "entsoe": entsoe.fetch,
    "nordpool": _nordpool,
    "energy-charts": _energy_charts,
    "octopus": _octopus,
    "tibber": _tibber,
    "file": _file,
}
