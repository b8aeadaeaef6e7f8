"""A request that a site makes for a device, day after day."""

from datetime import datetime, time, timedelta
from typing import Annotated
from zoneinfo import ZoneInfo

from msgspec import Meta, Struct, field

from aggregator_service.protocol.messages import Id
from aggregator_service.settings.timetable import DAYS, Day, minute_of_day


class StandingRequest(Struct, frozen=True):
    device: Id
    kwh: Annotated[float, Meta(gt=0, le=1e6)]
    by: str
    start: str | None = field(name="from", default=None)  # a day before the deadline, if not given
    days: Annotated[tuple[Day, ...], Meta(min_length=1)] = DAYS  # the days on which the deadline falls

    def __post_init__(self) -> None:
        minute_of_day("by", self.by)
        minute_of_day("from", self.start or self.by)

    def deadline(self, zone: str, date_s: float) -> datetime | None:
        """Return the deadline of the request that is open at `date_s`, or None if none is open."""
        now = datetime.fromtimestamp(date_s, ZoneInfo(zone))
        by, start = minute_of_day("by", self.by), minute_of_day("from", self.start or self.by)
        for day in (now.date(), now.date() + timedelta(days=1)):
            due = datetime.combine(day, time(*divmod(by, 60)), now.tzinfo)
            opens = due - timedelta(minutes=(by - start) % 1440 or 1440)  # in local wall-clock time
            if DAYS[day.weekday()] in self.days and opens.timestamp() <= date_s < due.timestamp():
                return due
        return None
