"""Reads a file of charging records. Every row is either kept, or counted under the reason for skipping it."""

import statistics
from collections.abc import Sequence
from pathlib import Path

from aggregator_service.errors import InputError
from sim_devices.scenarios.scenario import MAX_REQUESTS
from site_studies.importers import events, stamps
from site_studies.importers.amounts import KWH_IN, read_durations_s, read_energies_kwh
from site_studies.importers.column import BLANKS, Column
from site_studies.importers.columns import Columns, header_merit
from site_studies.importers.dates import settle_dates
from site_studies.importers.moments import Moments
from site_studies.importers.names import site_names, tag_of
from site_studies.importers.records import Reading, ReadOptions, Record
from site_studies.importers.tables import CUT_OFF, HEAD_ROWS, Sheet, read_sheets
from site_studies.importers.zones import Zones, stay_s

MAX_ENERGY_KWH = 2000
MAX_STAY_DAYS = 60
MAX_USUAL_KW = 1000
_IMPLAUSIBLE = ("negative energy", "more than", "departure before", "stay of over")


def read_records(path: Path, options: ReadOptions) -> Reading:
    reading = Reading()
    try:
        sheets = read_sheets(
            path, options.encoding, reading.notices.append, lambda rows: _find_header(rows, options)[0]
        )
        table = events.paired(_table([events.headed(sheet) for sheet in sheets], options, reading), reading.skipped)
        _read_columns(Columns(table, options.columns, reading.notices.append), options, reading)
        _check_plausible(reading)
        if not reading.records:
            reasons = ", ".join(f"{reason}: {count}" for reason, count in reading.skipped.most_common())
            raise InputError(f"no record can be imported ({reasons})")
    except InputError as error:
        raise InputError(str(error) if str(error).startswith(str(path)) else f"{path}: {error}") from error
    return reading


def _find_header(sheet: Sheet, options: ReadOptions) -> tuple[int, int]:
    """Return the score and index of the likeliest header row. Between equals, the fuller wins, then the earlier."""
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
    note, (*before, energy) = reading.notices.append, columns.energy()
    (arrival, departure, duration), site, tag = columns.stay(energy), columns.site(options.sites), columns.tag()
    wished_end, wished_energy = columns.stated() if options.stated else ([], None)
    used: dict[str, Sequence[Column | None]] = {
        "arrival": arrival,
        "departure": departure,
        "duration": [duration],
        "energy": [energy, *before],
        "site": [site],
        "tag": [tag],
        "stated-departure": wished_end,
        "stated-energy": [wished_energy],
    }
    for field, found in used.items():
        if names := (" - " if field == "energy" else " + ").join(column.name for column in found if column):
            reading.columns[field] = names
    count, zones = len(energy.cells), Zones(options.zone)
    starts = Moments("arrival", arrival, columns.zone("arrival"), count)
    ends, wished_ends = (Moments("departure", c, columns.zone("departure"), count) for c in (departure, wished_end))
    pairs = [*zip(starts.dates(), ends.dates(), strict=True), *((day, day) for day in wished_ends.dates() if day)]
    days = settle_dates(pairs, options, note)
    energies_kwh = read_energies_kwh(
        energy.cells, energy.words, options.energy_unit, note, before[0].cells if before else ()
    )
    wished_kwh = (
        read_energies_kwh(wished_energy.cells, wished_energy.words, options.energy_unit, note) if wished_energy else ()
    )
    stays_s = (
        read_durations_s(duration.cells, [options.units.get("duration", ""), *duration.words]) if duration else None
    )
    site_of = site_names(site.cells if site else (), note)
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
            wished = wished_ends.moment(index, days, zones, starts)
            record = Record(
                number=index + 1,
                arrival=began,
                stay_s=stay,
                energy_kwh=energy_kwh,
                site=site_of[site.cells[index]] if site else "",
                tag=tag_of(tag.cells[index]) if tag else "",
                stated_stay_s=_within(
                    None if isinstance(wished, str) else stay_s(began, wished), MAX_STAY_DAYS * 86_400
                ),
                stated_kwh=_within(wished_kwh[index] if wished_kwh else None, MAX_ENERGY_KWH),
            )
            reading.records.append(record)
    zones.describe(note)


def _within(value: float | None, most: float) -> float | None:
    return value if value and 0.001 <= value <= most else None


def _check_plausible(reading: Reading) -> None:
    """Raise `InputError` if most records are impossible for a car, which usually means a wrong column."""
    records, odd = reading.records, {k: n for k, n in reading.skipped.items() if n and k.startswith(_IMPLAUSIBLE)}
    if sum(odd.values()) > len(records):
        fault = f"most records are implausible ({max(odd, key=odd.__getitem__)})"
    elif records and not statistics.median(record.stay_s for record in records):
        fault = "most stays have no length"
    elif records and (usual_kw := statistics.median(record.average_kw for record in records)) > MAX_USUAL_KW:
        fault = f"a typical record would have drawn {usual_kw:,.0f} kW"
    else:
        return
    taken = ", ".join(f"{field} = {name}" for field, name in reading.columns.items())
    raise InputError(f"{fault}, with {taken}; choose others with --map FIELD=COLUMN, or set --energy-unit")


def _fault(stay: str | float | None, energy_kwh: float | None, energy_cell: str) -> str:
    if stay is None or isinstance(stay, str):
        return stay or "no duration"
    if energy_kwh is None:
        return "no energy figure" if stamps.plain(energy_cell) in BLANKS else "unreadable energy"
    faults = {
        "negative energy": energy_kwh < 0,
        "no energy delivered": energy_kwh < 0.0005,
        f"more than {MAX_ENERGY_KWH:,} kWh": energy_kwh > MAX_ENERGY_KWH,
        "departure before arrival": stay < 0,
        f"stay of over {MAX_STAY_DAYS} days": stay > MAX_STAY_DAYS * 86_400,
    }
    return next((reason for reason, applies in faults.items() if applies), "")
