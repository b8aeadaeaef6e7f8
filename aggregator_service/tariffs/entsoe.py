"""Day-ahead prices from ENTSO-E's transparency platform."""

from bisect import bisect_right
from datetime import UTC, datetime
from operator import attrgetter
from urllib.parse import urlencode
from xml.etree import ElementTree

from aggregator_service.settings.tariff import FeedSettings
from aggregator_service.tariffs.download import download
from aggregator_service.tariffs.rates import FeedError, Rate

URL = "https://web-api.tp.entsoe.eu/api"
PAGE = 100  # series in one answer
MAX_PAGES = 5
DAY_AHEAD = "A01"  # the contract type; intraday auctions are A07
_CONTRACT = "contract_MarketAgreement.type"
_STEPS_S = {"PT15M": 900, "PT30M": 1800, "PT60M": 3600, "PT1H": 3600}


def fetch(feed: FeedSettings, from_s: float, to_s: float) -> list[Rate]:
    start, end = (f"{datetime.fromtimestamp(date_s, UTC):%Y%m%d%H}00" for date_s in (from_s, to_s))
    query = {"securityToken": feed.token, "documentType": "A44", "in_Domain": feed.area, "out_Domain": feed.area}
    query[_CONTRACT] = DAY_AHEAD
    series: list[ElementTree.Element] = []
    for offset in range(0, MAX_PAGES * PAGE, PAGE):
        period = {"periodStart": start, "periodEnd": end, "offset": str(offset)}
        series += (page := _series(*download(f"{feed.url or URL}?{urlencode(query | period)}")))
        if len(page) < PAGE:
            break
    day_ahead = [each for each in series if each.findtext(f"{{*}}{_CONTRACT}", DAY_AHEAD).strip() == DAY_AHEAD]
    try:
        return _without_overlaps([rate for each in sorted(day_ahead, key=_rank) for rate in _rates(each)])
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


def _rank(series: ElementTree.Element) -> tuple[int, int]:
    """Of several series for the same time, the lowest sequence counts, and then the one with the shortest steps.

    Sequence 1 is the coupled market's auction. Sequence 2 is a local auction, which on some days is the only one given.
    """
    sequence = series.findtext("{*}classificationSequence_AttributeInstanceComponent.position") or "1"
    return int(sequence), _STEPS_S.get(series.findtext("{*}Period/{*}resolution", ""), 0)


def _without_overlaps(ranked: list[Rate]) -> list[Rate]:
    """Return the rates in order of time, each cut down to the times that no rate before it in `ranked` covers."""
    kept: list[Rate] = []
    for start_s, end_s, per_kwh in ranked:
        from_s, index = start_s, bisect_right(kept, start_s, key=attrgetter("end_s"))
        while from_s < end_s:
            to_s = min(end_s, kept[index].start_s) if index < len(kept) else end_s
            if from_s < to_s:
                kept.insert(index, Rate(from_s, to_s, per_kwh))
            from_s, index = kept[index].end_s, index + 1
    return kept


def _rates(series: ElementTree.Element) -> list[Rate]:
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
