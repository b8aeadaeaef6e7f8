"""A file of charging records to records. Every row is kept or counted under a reason."""

import unicodedata
from collections import Counter
from collections.abc import Callable, Sequence
from datetime import date, datetime, timedelta
from pathlib import Path

from aggregator_service.errors import InputError
from sim_devices.scenarios.scenario import MAX_REQUESTS
from site_studies.importers import stamps
from site_studies.importers.amounts import KWH_IN, read_durations_s, read_energies_kwh
from site_studies.importers.columns import Column, Columns, header_merit
from site_studies.importers.dates import settle_dates
from site_studies.importers.records import Reading, ReadOptions, Record
from site_studies.importers.stamps import Date, Stamp
from site_studies.importers.tables import CUT_OFF, HEAD_ROWS, Sheet, read_sheets
from site_studies.importers.zones import Zones, stay_s

MAX_ENERGY_KWH = 2000
MAX_STAY_DAYS = 60
_BLANKS = {"", "na", "n/a", "nan", "nat", "null", "none", "nil", "-", "--", "#n/a", "\\n"}


def read_records(path: Path, options: ReadOptions) -> Reading:
    reading = Reading()
    try:
        sheets = read_sheets(
            path, options.encoding, reading.notices.append, lambda rows: _find_header(rows, options)[0]
        )
        _read_columns(Columns(_table(sheets, options, reading), options.columns), options, reading)
        if not reading.records:
            reasons = ", ".join(f"{reason}: {count}" for reason, count in reading.skipped.most_common())
            raise InputError(f"no record can be imported ({reasons})")
    except InputError as error:
        raise InputError(str(error) if str(error).startswith(str(path)) else f"{path}: {error}") from error
    return reading


def _find_header(sheet: Sheet, options: ReadOptions) -> tuple[int, int]:
    """The best row's merit, and its index. Between equals, the fuller row wins, and then the earlier."""
    rows = enumerate(sheet[:HEAD_ROWS])
    best = max(((header_merit(row, options.columns), sum(map(bool, row)), -i) for i, row in rows), default=(0, 0, 0))
    return best[0], -best[2]


def _table(sheets: list[Sheet], options: ReadOptions, reading: Reading) -> list[Column]:
    """The rows under the best header, from every sheet that has that header."""
    found = [(*_find_header(sheet, options), sheet) for sheet in sheets if any(map(any, sheet))]
    if not found:
        raise InputError("it holds no records")
    _, index, sheet = max(found, key=lambda entry: entry[0])
    header = sheet[index]
    matching = [sheet[index + 1 :] for _, index, sheet in found if sheet[index] == header]
    if len(found) > 1:
        reading.notices.append(f"{len(matching)} of the {len(found)} sheets have the records' header and were read.")
    rows = []
    for row in (row for body in matching for row in body if any(row)):
        if row == [CUT_OFF]:
            reading.skipped["incomplete record"] += 1
        elif row == header:
            reading.skipped["repeated header"] += 1
        elif any(row[len(header) :]):
            reading.skipped["more cells than the header"] += 1
        else:
            rows.append(row[: len(header)] + [""] * (len(header) - len(row)))
    if reading.skipped["more cells than the header"] > len(rows):
        raise InputError("most rows have more cells than the header; is there an unquoted decimal comma?")
    if (
        rows
        and not any(map(str.isdigit, "".join(rows[0])))
        and any(stamps.plain(c).strip("()[]") in KWH_IN for c in rows[0])
    ):
        header = [f"{name} {unit}".strip() for name, unit in zip(header, rows.pop(0), strict=True)]  # a row of units
    if not 0 < len(rows) <= MAX_REQUESTS:
        raise InputError(f"it holds {len(rows):,} records; expected 1 to {MAX_REQUESTS:,}")
    if repeats := len(rows) - len(set(map(tuple, rows))):
        reading.notices.append(f"{repeats:,} rows repeat another exactly; they are kept.")
    return [Column(name, cells) for name, cells in zip(header, zip(*rows, strict=True), strict=True)]


def _read_columns(columns: Columns, options: ReadOptions, reading: Reading) -> None:
    note = reading.notices.append
    arrival = columns.moment("arrival")
    departure = [] if "duration" in options.columns else columns.moment("departure")
    duration, energy, site = columns.duration(needed=not departure), columns.energy(), columns.site(options.sites)
    used: dict[str, Sequence[Column | None]] = {
        "arrival": arrival,
        "departure": departure,
        "duration": [duration],
        "energy": [energy],
        "site": [site],
    }
    reading.columns = {
        field: names for field, found in used.items() if (names := " + ".join(c.name for c in found if c))
    }
    count = len(energy.cells)
    starts, ends = _Moments("arrival", arrival, columns, count), _Moments("departure", departure, columns, count)
    days, zones = settle_dates(list(zip(starts.dates(), ends.dates(), strict=True)), options, note), Zones(options.zone)
    energies_kwh = read_energies_kwh(energy.cells, energy.words, options.energy_unit, note)
    stays_s = read_durations_s(duration.cells, duration.words) if duration else None
    site_of = _site_names(site.cells if site else (), note)
    if departure and not any(ends.dates()):
        note("Departures have no date, so each is taken to come within a day of its arrival.")
    for index, energy_kwh in enumerate(energies_kwh):
        began = starts.moment(index, days, zones)
        if isinstance(began, str):
            reading.skipped[began] += 1
            continue
        ended = began if stays_s else ends.moment(index, days, zones, starts)
        stay = ended if isinstance(ended, str) else stays_s[index] if stays_s else stay_s(began, ended)
        if fault := _fault(stay, energy_kwh, energy.cells[index]):
            reading.skipped[fault] += 1
        elif energy_kwh and isinstance(stay, int | float):
            reading.records.append(
                Record(index + 1, began, stay, energy_kwh, site_of[site.cells[index]] if site else "")
            )
    zones.describe(note)


def _site_names(cells: Sequence[str], note: Callable[[str], None]) -> dict[str, str]:
    """For each cell, the commonest of the spellings that differ from it only in case, spacing or a full stop."""
    usual: dict[str, str] = {}
    names = {}
    for cell, _ in Counter(cells).most_common():
        key = " ".join(unicodedata.normalize("NFKC", cell).casefold().split()).rstrip(".")
        names[cell] = usual.setdefault(key, " ".join(unicodedata.normalize("NFC", cell).split()))
    if len(names) > len(usual):
        note(f"{len(names) - len(usual)} other spellings of a site's name are taken as that site.")
    return names


def _fault(stay: str | float | None, energy_kwh: float | None, energy_cell: str) -> str:
    if stay is None or isinstance(stay, str):
        return stay or "no duration"
    if energy_kwh is None:
        return "no energy figure" if stamps.plain(energy_cell) in _BLANKS else "unreadable energy"
    faults = {
        "negative energy": energy_kwh < 0,
        "no energy delivered": energy_kwh < 0.0005,
        f"more than {MAX_ENERGY_KWH:,} kWh": energy_kwh > MAX_ENERGY_KWH,
        "departure before arrival": stay < 0,
        f"stay of over {MAX_STAY_DAYS} days": stay > MAX_STAY_DAYS * 86_400,
    }
    return next((reason for reason, applies in faults.items() if applies), "")


class _Moments:
    """The arrivals or the departures: for each row a stamp, or why there is none."""

    def __init__(self, field: str, found: list[Column], columns: Columns, count: int) -> None:
        zone = columns.zone(field)
        self._zone_cells = zone.cells if zone else [""] * count
        self._says_utc = any(word in ("utc", "gmt") for column in found for word in column.words)
        rows = zip(*(column.cells for column in found), strict=True) if found else [("",)] * count
        dateless = field == "departure" and len(found) == 1 and found[0].holds == "times"
        self.stamps = [_joined(field, cells, dateless=dateless) for cells in rows]

    def dates(self) -> list[Date | None]:
        return [None if isinstance(stamp, str) else stamp.date for stamp in self.stamps]

    def moment(
        self, index: int, days: dict[Date, date | str], zones: Zones, after: "_Moments | None" = None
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
        return zones.moment(day, stamp, "" if cell.lower() in _BLANKS else cell, says_utc=self._says_utc)


def _joined(field: str, cells: Sequence[str], *, dateless: bool) -> Stamp | str:
    if any(cell.lower() in _BLANKS for cell in cells):
        return f"no {field} time"
    first, last = stamps.parse(cells[0]), stamps.parse(cells[-1])
    if not (first and last and (first.date or dateless)) or (len(cells) > 1 and last.seconds is None):
        return f"unreadable {field} time"
    return Stamp(first.date, last.seconds, last.offset_s)
