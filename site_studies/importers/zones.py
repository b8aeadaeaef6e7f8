"""Converts a written day and time to a moment in the site's own time zone."""

from collections import Counter
from collections.abc import Callable
from datetime import UTC, date, datetime, time, timedelta, timezone, tzinfo
from functools import cache
from zoneinfo import ZoneInfo

from aggregator_service.errors import InputError
from aggregator_service.settings.timetable import zone_named
from site_studies.importers.stamps import Stamp, offset_of


@cache
def _zone_of(text: str) -> tzinfo:
    offset_s = offset_of(text)
    # "CET" is a zone with summer time in the time-zone database, and that is what a column that says only CET means.
    if offset_s is None or text.upper() in ("CET", "EET", "WET"):
        return zone_named(text if offset_s is None else text.upper(), "the time zone column (--timezone overrides it)")
    return timezone(timedelta(seconds=offset_s), text)


class Zones:
    def __init__(self, given: ZoneInfo | None) -> None:
        self._given = given
        self._uses: Counter[str] = Counter()
        self._doubtful = 0

    def moment(self, day: date, stamp: Stamp, zone_cell: str, *, says_utc: bool) -> datetime:
        """Return a moment in the site's zone.

        An offset in the stamp fixes the instant; `--timezone`, or else the zone column, gives the site's zone.
        """
        try:
            written = _zone_of(zone_cell) if zone_cell else None
        except InputError:
            if not self._given:
                raise
            written = None
        site_zone = self._given or written
        own = timezone(timedelta(seconds=stamp.offset_s)) if stamp.offset_s is not None else UTC if says_utc else None
        moment = (datetime.combine(day, time()) + timedelta(seconds=stamp.seconds or 0)).replace(
            tzinfo=own or written or site_zone
        )
        self._doubtful += moment.utcoffset() != moment.replace(fold=1).utcoffset()
        self._uses[str(site_zone or own or "")] += 1
        return moment.astimezone(site_zone) if site_zone else moment

    def describe(self, note: Callable[[str], None]) -> None:
        if "" in self._uses and len(self._uses) > 1:
            raise InputError("some times have a time zone and others have none; name the site's with --timezone")
        if "" in self._uses:
            note("Times are taken as written, without daylight saving (--timezone adds it).")
        elif self._uses:
            hint = "" if self._given else " (--timezone sets another)"
            note(f"The time of day is that of {', '.join(zone for zone, _ in self._uses.most_common(4))}{hint}.")
        if self._doubtful:
            note(f"{self._doubtful:,} times fall within a change of clocks, and may be an hour out.")


def stay_s(arrival: datetime, departure: datetime) -> float:
    """The time that really passed, across a change of clocks too."""
    if arrival.tzinfo is None or departure.tzinfo is None:
        return (departure.replace(tzinfo=None) - arrival.replace(tzinfo=None)).total_seconds()
    seconds = departure.timestamp() - arrival.timestamp()
    return seconds if seconds >= 0 else departure.replace(fold=1).timestamp() - arrival.timestamp()
