"""A cap that depends on the local time of day."""

from datetime import datetime, time
from functools import lru_cache
from typing import Literal, get_args
from zoneinfo import ZoneInfo, available_timezones

from msgspec import Struct, field

from aggregator_service.errors import InputError, suggest
from aggregator_service.protocol.units import Amount, milli_down

Day = Literal["mon", "tue", "wed", "thu", "fri", "sat", "sun"]
DAYS: tuple[Day, ...] = get_args(Day)


class Period(Struct, frozen=True):
    """A daily period with its own cap. It may run past midnight; `days` are the days on which it starts."""

    start: str = field(name="from")
    end: str = field(name="to")
    cap_kw: Amount
    days: tuple[Day, ...] = DAYS

    def __post_init__(self) -> None:
        minute_of_day("from", self.start)
        minute_of_day("to", self.end)

    def covers(self, weekday: int, minute: int) -> bool:
        return is_within(self.start, self.end, self.days, weekday, minute)


def is_within(start_text: str, end_text: str, days: tuple[Day, ...], weekday: int, minute: int) -> bool:
    start, end = minute_of_day("from", start_text), minute_of_day("to", end_text)
    began = weekday if minute >= start else (weekday - 1) % 7
    return (minute - start) % 1440 < ((end - start) % 1440 or 1440) and DAYS[began] in days


@lru_cache(maxsize=4096)
def minute_of_day(key: str, text: str) -> int:
    try:
        clock = time.fromisoformat("00:00" if text == "24:00" else text.strip().zfill(5))
    except ValueError:
        raise InputError(f'{key}: expected a time of day like "17:30", got {text!r}') from None
    return clock.hour * 60 + clock.minute


def zone_named(name: str, place: str) -> ZoneInfo:
    try:
        return ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        known = available_timezones()
        cities = [zone for zone in sorted(known) if zone.lower().endswith("/" + name.lower())]
        hint = suggest(cities[0] if cities else name, known) if len(name) < 100 else ""
        raise InputError(
            f"{place}: unknown time zone {name!r}{hint if 'mean' in hint else '; expected a name like Europe/Oslo'}"
        ) from None


def cap_at_w(periods: tuple[Period, ...], zone: str, usual_w: int, date_s: float) -> int:
    """The lowest cap of the periods that cover the moment, or the usual one."""
    local = datetime.fromtimestamp(date_s, ZoneInfo(zone))
    caps_kw = [period.cap_kw for period in periods if period.covers(local.weekday(), local.hour * 60 + local.minute)]
    return milli_down(min(caps_kw)) if caps_kw else usual_w
