"""Charging records as read from a file of any format, and the options that control the reading."""

from collections import Counter
from dataclasses import dataclass, field
from datetime import datetime
from zoneinfo import ZoneInfo


@dataclass(frozen=True, slots=True)
class Record:
    """One stay at a charger. Times are the site's own, with an offset if the zone is known."""

    number: int  # the record's position in the file, from 1
    arrival: datetime
    stay_s: float
    energy_kwh: float
    site: str
    tag: str = ""
    stated_stay_s: float | None = None  # the stay that the driver typed
    stated_kwh: float | None = None

    @property
    def average_kw(self) -> float:
        return self.energy_kwh * 3600 / max(60, self.stay_s)


@dataclass
class Reading:
    records: list[Record] = field(default_factory=list)
    skipped: Counter[str] = field(default_factory=Counter)
    columns: dict[str, str] = field(default_factory=dict)  # where each field came from
    notices: list[str] = field(default_factory=list)  # what was assumed or put right


@dataclass(frozen=True)
class ReadOptions:
    columns: dict[str, str] = field(default_factory=dict)
    zone: ZoneInfo | None = None
    encoding: str | None = None
    date_order: str | None = None  # dmy, mdy or ymd
    swapped_dates: bool | None = None
    energy_unit: str | None = None
    sites: int | None = None
    stated: bool = False
    # Field -> unit, for durations and for files of prices, other load or solar output.
    units: dict[str, str] = field(default_factory=dict)
