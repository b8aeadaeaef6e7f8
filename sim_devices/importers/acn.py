"""ACN-Data's JSON download."""

import math
from email.utils import parsedate_to_datetime
from pathlib import Path
from zoneinfo import ZoneInfo

from aggregator_service.documents import read_json
from aggregator_service.errors import InputError
from sim_devices.importers.records import Reading, Record


def read_acn(path: Path, zone: ZoneInfo | None) -> Reading:
    data = read_json(path)
    items = data.get("_items") if isinstance(data, dict) else None
    if not isinstance(items, list):
        raise InputError(f"{path}: _items: expected ACN-Data's list of records")
    columns = {"arrival": "connectionTime", "departure": "disconnectTime", "energy": "kWhDelivered", "site": "spaceID"}
    reading = Reading(columns=columns, site_names_spaces=True)
    for number, item in enumerate(items, 1):
        try:
            zone = zone or ZoneInfo(item["timezone"])
            arrival, departure = (parsedate_to_datetime(item[columns[key]]) for key in ("arrival", "departure"))
            energy_kwh = float(item["kWhDelivered"])
            if not math.isfinite(energy_kwh):
                raise ValueError(energy_kwh)
        except (KeyError, TypeError, ValueError):
            reading.skipped["unreadable record"] += 1
            continue
        reading.add(
            Record(number, arrival.astimezone(zone), departure.astimezone(zone), energy_kwh, str(item.get("spaceID")))
        )
    reading.notices.append(f"Times are shown in {zone}.")
    return reading
