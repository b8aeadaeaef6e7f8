"""Parses the arrivals or the departures, from one column or from a date column and a time column."""

from collections.abc import Sequence
from datetime import date, datetime, timedelta

from site_studies.importers import stamps
from site_studies.importers.column import BLANKS, Column
from site_studies.importers.stamps import Date, Stamp
from site_studies.importers.zones import Zones


class Moments:
    """The arrivals or the departures: for each row a stamp, or why there is none."""

    def __init__(self, field: str, found: list[Column], zone: Column | None, count: int) -> None:
        self._zone_cells = zone.cells if zone else [""] * count
        self._says_utc = any(word in ("utc", "gmt") for column in found for word in column.words)
        rows = zip(*(column.cells for column in found), strict=True) if found else [("",)] * count
        dateless = field == "departure" and len(found) == 1 and found[0].holds == "times"
        self.stamps = [_joined(field, cells, dateless=dateless) for cells in rows]

    def dates(self) -> list[Date | None]:
        return [None if isinstance(stamp, str) else stamp.date for stamp in self.stamps]

    def moment(
        self, index: int, days: dict[Date, date | str], zones: Zones, after: "Moments | None" = None
    ) -> datetime | str:
        stamp, start = self.stamps[index], after.stamps[index] if after else None
        if isinstance(stamp, str):
            return stamp
        written = stamp.date or (start.date if isinstance(start, Stamp) else None)
        day = days[written] if written else "no date"
        if isinstance(day, str):
            return day
        if not stamp.date and isinstance(start, Stamp) and (stamp.seconds or 0) < (start.seconds or 0):
            day += timedelta(days=1)
        cell = self._zone_cells[index]
        return zones.moment(day, stamp, "" if cell.lower() in BLANKS else cell, says_utc=self._says_utc)


def _joined(field: str, cells: Sequence[str], *, dateless: bool) -> Stamp | str:
    if any(cell.lower() in BLANKS for cell in cells):
        return f"no {field} time"
    first, last = stamps.parse(cells[0]), stamps.parse(cells[-1])
    if not (first and last and (first.date or dateless)) or (len(cells) > 1 and last.seconds is None):
        return f"unreadable {field} time"
    return Stamp(first.date, last.seconds, last.offset_s)
