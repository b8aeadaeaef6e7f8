"""Day-ahead prices from ENTSO-E's transparency platform."""

from datetime import UTC, datetime
from urllib.parse import urlencode
from xml.etree import ElementTree

from aggregator_service.settings.tariff import FeedSettings
from aggregator_service.tariffs.download import download
from aggregator_service.tariffs.rates import FeedError, Rate

URL = "https://web-api.tp.entsoe.eu/api"
PAGE = 100  # series in one answer
MAX_PAGES = 5
_STEPS_S = {"PT15M": 900, "PT30M": 1800, "PT60M": 3600}


def fetch(feed: FeedSettings, from_s: float, to_s: float) -> list[Rate]:
    start, end = (f"{datetime.fromtimestamp(date_s, UTC):%Y%m%d%H}00" for date_s in (from_s, to_s))
    query = {"securityToken": feed.token, "documentType": "A44", "in_Domain": feed.area, "out_Domain": feed.area}
    series: list[ElementTree.Element] = []
    for offset in range(0, MAX_PAGES * PAGE, PAGE):
        period = {"periodStart": start, "periodEnd": end, "offset": str(offset)}
        series += (page := _series(*download(f"{feed.url or URL}?{urlencode(query | period)}")))
        if len(page) < PAGE:
            break
    try:
        return [rate for each in series for rate in _rates(each)]
    except (KeyError, ValueError) as error:
        raise FeedError(f"a series cannot be read: {str(error)[:100]}") from None


def _series(status: int, body: bytes) -> list[ElementTree.Element]:
    try:
        if b"<!DOCTYPE" in body:
            raise ElementTree.ParseError
        root = ElementTree.fromstring(body)
    except (ElementTree.ParseError, LookupError, ValueError):
        raise FeedError(f"HTTP {status}, and no market document" + "; check `token`" * (status == 401)) from None
    reason = root.findtext("{*}Reason/{*}text", "")
    if "No matching data" not in reason and (reason or status != 200):
        raise FeedError(f"HTTP {status}: {reason[:200]}")
    return root.findall("{*}TimeSeries")


def _rates(series: ElementTree.Element) -> list[Rate]:
    if series.findtext("{*}classificationSequence_AttributeInstanceComponent.position", "1") != "1":
        return []
    rates, omits_repeats = [], series.findtext("{*}curveType") == "A03"
    for period in series.findall("{*}Period"):
        start_s, end_s = (
            datetime.fromisoformat(period.findtext(f"{{*}}timeInterval/{{*}}{edge}", "")).timestamp()
            for edge in ("start", "end")
        )
        step_s = _STEPS_S[period.findtext("{*}resolution", "")]
        points = sorted(
            (
                start_s + (int(point.findtext("{*}position", "")) - 1) * step_s,
                float(point.findtext("{*}price.amount", "")),
            )
            for point in period.findall("{*}Point")
        )
        for (at_s, price), (next_s, _) in zip(points, [*points[1:], (end_s, 0)], strict=False):
            rates.append(Rate(at_s, next_s if omits_repeats else at_s + step_s, price / 1000))
    return rates
