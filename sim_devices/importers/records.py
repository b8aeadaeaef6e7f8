"""What every reader produces, whatever the file looked like."""

from collections import Counter
from dataclasses import dataclass, field
from datetime import datetime


@dataclass(frozen=True, slots=True)
class Record:
    """One stay at a charger. Times are in the site's zone."""

    number: int  # its place among the file's records, from 1
    arrival: datetime
    departure: datetime
    energy_kwh: float
    site: str


@dataclass
class Reading:
    records: list[Record] = field(default_factory=list)
    skipped: Counter[str] = field(default_factory=Counter)
    columns: dict[str, str] = field(default_factory=dict)  # where each field came from
    notices: list[str] = field(default_factory=list)  # what was assumed or put right
    site_names_spaces: bool = False  # the site field names spaces of one car park

    def add(self, record: Record) -> None:
        """Keep the record, or count why it cannot become a request."""
        if record.energy_kwh < 0.0005:
            self.skipped["negative energy" if record.energy_kwh < 0 else "no energy delivered"] += 1
        elif record.departure.timestamp() < record.arrival.timestamp():
            self.skipped["departure before arrival"] += 1
        else:
            self.records.append(record)
