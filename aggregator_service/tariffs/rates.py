"""A day-ahead price for a span of time, and the plain list of them that a file or a topic holds."""

from datetime import datetime
from typing import Annotated, NamedTuple, TypeVar

import msgspec
from msgspec import Meta, Struct

from aggregator_service.protocol.plain_words import explain

DAY_S = 86_400
MAX_BYTES = 2**22

Moment = Annotated[datetime, Meta(tz=True)]
Record = TypeVar("Record")


class Rate(NamedTuple):
    start_s: float
    end_s: float
    per_kwh: float


class FeedError(Exception):
    """A feed gave no usable prices. The message says why, and contains no secret."""


class _Listed(Struct):
    start: Moment
    end: Moment
    value: float | None


class _Sensor(Struct):
    raw_today: list[_Listed]
    raw_tomorrow: list[_Listed] | None = None


def parse(payload: bytes, kind: type[Record]) -> Record:
    if len(payload) > MAX_BYTES:
        raise FeedError(f"it is larger than the limit of {MAX_BYTES} bytes")
    try:
        return msgspec.json.decode(payload, type=kind)
    except msgspec.DecodeError as error:
        raise FeedError(explain(error)[:200]) from None
    except (UnicodeError, RecursionError):
        raise FeedError("it is not JSON in UTF-8") from None


def listed_rates(payload: bytes) -> list[Rate]:
    """Parse a JSON list of prices, or the attributes of Home Assistant's community sensor for Nord Pool."""
    if payload.lstrip().startswith(b"{"):
        sensor = parse(payload, _Sensor)
        rows = [*sensor.raw_today, *(sensor.raw_tomorrow or ())]
    else:
        rows = parse(payload, list[_Listed])
    return [Rate(row.start.timestamp(), row.end.timestamp(), row.value) for row in rows if row.value is not None]


def between_starts(starts_s: list[float], prices: list[float | None]) -> list[Rate]:
    """Build rates for a feed that gives only start times.

    A price lasts until the next start or, before a gap, as long as the previous price did.
    """
    rates, step_s = [], 3600.0
    for number, (start_s, price) in enumerate(zip(starts_s, prices, strict=True)):
        gap_s = starts_s[number + 1] - start_s if number + 1 < len(starts_s) else 0
        step_s = gap_s if 0 < gap_s <= 3600 else step_s
        if price is not None:
            rates.append(Rate(start_s, start_s + step_s, price))
    return rates
