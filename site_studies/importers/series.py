"""Reads a time series of prices, other load or solar output, in as many formats as the charging records."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from datetime import UTC, date, datetime, tzinfo
from pathlib import Path

import numpy as np

from aggregator_service.errors import InputError, suggest
from aggregator_service.scheduling.curves import Array
from site_studies.importers import stamps
from site_studies.importers.amounts import read_numbers, split_number
from site_studies.importers.column import Column
from site_studies.importers.dates import settle_dates
from site_studies.importers.records import ReadOptions
from site_studies.importers.tables import HEAD_ROWS, Sheet, read_sheets
from site_studies.importers.zones import Zones

DAY_S = 86_400
KINDS = {
    "prices": "price|preis|prix|pris|prijs|precio|spot|dayahead|value|eur|nok|gbp|usd|ct|cent",
    "other-load": "load|last|consum.*|.*verbrauch|demand|bezug|import|power|leistung|[km]?wh?",
    "solar": "solar|pv|produc.*|generat.*|erzeugung|ertrag|yield|power|leistung|[km]?wh?",
}
# The factor from each price unit to a price per kWh; `ct` is hundredths per kWh.
PRICE_UNITS = {"mwh": 0.001, "ct": 0.01, "kwh": 1.0}
POWER_UNITS = {"kw": 1.0, "w": 0.001, "mw": 1000.0, "kwh": 1.0, "wh": 0.001, "mwh": 1000.0}
_AMOUNT = re.compile(
    r"(?P<before>[-+(€$£ ]*)(?P<digits>[\d.,' \u2019]+(e[-+]?\d\d?)?) ?[€$£]?(?P<minus>-)?\)? ?"
    r"(?P<unit>[km]?wh?|([€$£]|[a-zøö]{1,4})?/[km]wh|ct)?"
)


@dataclass(frozen=True)
class Series:
    edges_s: Array  # each value holds from its edge to the next
    values: Array  # prices per kWh, or powers in kW

    def means(self, starts_s: Array, length_s: float, note: Callable[[str], None]) -> Array:
        """Return the series' mean over each slot.

        A time that the series lacks is taken from another year or, failing that, from another week or day.
        """
        first_s, last_s = self.edges_s[0], self.edges_s[-1]
        taken_s, lacking = starts_s.copy(), (starts_s < first_s) | (starts_s + length_s > last_s)
        for name, step_s in (("year", 364 * DAY_S), ("week", 7 * DAY_S), ("day", DAY_S)):
            steps = np.where(
                taken_s < first_s, np.ceil((first_s - taken_s) / step_s), (last_s - length_s - taken_s) // step_s
            )
            shifted_s = taken_s + steps * step_s
            found = lacking & (first_s <= shifted_s) & (shifted_s + length_s <= last_s)
            if found.any():
                note(f"it lacks {found.mean():.0%} of the records' time, which is taken from another {name}.")
            taken_s[found], lacking = shifted_s[found], lacking & ~found
        if lacking.any():
            raise InputError("it covers neither the records' time nor a whole day")
        totals = np.concatenate(([0], (self.values * np.diff(self.edges_s)).cumsum()))
        means: Array = np.interp(taken_s + length_s, self.edges_s, totals) - np.interp(taken_s, self.edges_s, totals)
        return means / length_s


def read_series(
    path: Path, kind: str, zone: tzinfo | None, options: ReadOptions, note: Callable[[str], None]
) -> Series:
    """Read a time series. `zone` is the records' time zone; without one, times are compared as they are written."""
    sheets = read_sheets(path, None, note, lambda sheet: sum(len(row) > 1 and _is_record(row) for row in sheet))
    columns = _columns(max(sheets, key=len))
    when = [c for c in columns if c.holds == "moments" and not (c.numbers and c.says(KINDS[kind]))][:1]
    when = when or [next((c for c in columns if c.holds == holds), columns[0]) for holds in ("dates", "times")]
    value = _value_column([c for c in columns if c not in when], kind, options.columns.get(kind))
    factor, unit = _unit(value, kind, options.units.get(kind), note)
    numbers = read_numbers([part and part[0] for part in map(split_number, value.cells)], large=unit in ("w", "wh"))
    times_s = _times_s(when, zone, options, note)
    known = [
        (at_s, number) for at_s, number in zip(times_s, numbers, strict=True) if at_s is not None and number is not None
    ]
    if len(dict(known)) < 2:
        raise InputError(f"it has fewer than two rows with a time and a number in {value.name!r}")
    if len(known) < len(numbers):
        note(
            f"{len(numbers) - len(known):,} rows without a time or a number are left out; the value before them holds."
        )
    starts_s, values = np.array(sorted(dict(known).items())).T
    step_s = float(np.median(np.diff(starts_s)))
    note(f"read from {value.name!r}, in {unit.replace('w', 'W').replace('mW', 'MW')}.")
    if kind != "prices" and unit.endswith("wh"):
        if (np.diff(values) >= 0).all() and values[-1] > values[0] and len(values) > 24:  # a meter's register
            return Series(starts_s, factor * np.diff(values) / np.diff(starts_s) * 3600)
        factor *= 3600 / step_s
    is_end = when[0].merit("departure") > when[0].merit("arrival")
    return Series(np.append(starts_s, starts_s[-1] + step_s) - step_s * is_end, factor * values)


def _start_of(cell: str) -> str:
    """Return the start of a span such as "01.01.2024 00:00 - 01.01.2024 01:00"."""
    return re.split(r"(?<=\d:\d\d) ?[-\u2013] (?=\d)", cell, maxsplit=1)[0]


def _is_record(row: Sequence[str]) -> bool:
    return any((stamp := stamps.parse(_start_of(cell))) and stamp.date for cell in row) and any(map(_amount, row))


def _amount(cell: str) -> tuple[str, str] | None:
    """Split a cell into a plain number and its unit, allowing currency signs and accountants' negatives."""
    if not (match := _AMOUNT.fullmatch(stamps.plain(cell))) or not split_number(match["digits"]):
        return None
    is_negative = "-" in match["before"] or "(" in match["before"] or match["minus"]
    return "-" * bool(is_negative) + match["digits"].strip(), match["unit"] or ""


def _column(name: str, cells: Sequence[str]) -> Column:
    """Build a column, moving any unit from its cells into its name."""
    amounts = list(map(_amount, cells))
    if len(units := {amount[1] for amount in amounts if amount} - {""}) > 1:
        raise InputError(f"{name!r} mixes the units {', '.join(sorted(units)[:5])}; convert it to one")
    plain = [amount[0] if amount else _start_of(cell) for amount, cell in zip(amounts, cells, strict=True)]
    return Column(" ".join((name, *units)), plain)


def _columns(sheet: Sheet) -> list[Column]:
    """Split a sheet into columns.

    The header is the one or two rows above the first record; the second may hold units.
    """
    rows = [row for row in sheet if any(row)]
    if (first := next((n for n, row in enumerate(rows[:HEAD_ROWS]) if len(row) > 1 and _is_record(row)), None)) is None:
        raise InputError("no row has both a date and a number")
    width = max(len(row) for row in rows[first : first + 100])
    heads = [row for row in rows[max(0, first - 2) : first] if row is rows[first - 1] or sum(map(bool, row)) > 1]
    if heads and any(any(row[len(heads[-1]) :]) for row in rows[first : first + 100]):
        raise InputError("rows have more cells than the header; is there an unquoted decimal comma?")
    padded = [(row + [""] * width)[:width] for row in (*heads, *rows[first:])]
    return [
        _column(" ".join(cells[: len(heads)]).strip() or str(number), cells[len(heads) :])
        for number, cells in enumerate(zip(*padded, strict=True), 1)
    ]


def _value_column(columns: list[Column], kind: str, chosen: str | None) -> Column:
    if chosen is not None:
        if found := [column for column in columns if stamps.plain(column.name) == stamps.plain(chosen)]:
            return found[0]
        raise InputError(f"--map {kind}: there is no column {chosen!r}{suggest(chosen, (c.name for c in columns))}")
    numeric = [column for column in columns if column.numbers and column.holds != "moments"]
    hits = [sum(bool(re.fullmatch(KINDS[kind], word)) for word in column.words) for column in numeric]
    best = [column for column, count in zip(numeric, hits, strict=True) if count == max(hits)]
    if len(best) != 1:
        names = " or ".join(repr(column.name) for column in best[:10]) or "none of its columns"
        raise InputError(f"the values could be in {names}; choose with --map {kind}=COLUMN")
    return best[0]


def _unit(column: Column, kind: str, given: str | None, note: Callable[[str], None]) -> tuple[float, str]:
    units = PRICE_UNITS if kind == "prices" else POWER_UNITS
    words = re.findall(
        r"[a-z]+", re.sub(r"(?i)([km]wh)", r" \1 ", column.name).lower().replace("ø", "o").replace("ö", "o")
    )
    words += ["ct"] * bool({"cent", "cents", "ore", "p", "pence", "c", "rp"} & set(words))
    unit = given or next((unit for unit in units if unit in words), None)
    if unit is None:
        typical, most = float(np.median([abs(n) for n in column.numbers if n] or [0])), 3 if kind == "prices" else 100
        if typical > most:
            raise InputError(f"{column.name!r} names no unit; give --unit {kind}=UNIT, with one of {', '.join(units)}")
        unit = "kwh" if kind == "prices" else "kw"
        note(f"{column.name!r} names no unit, so it is guessed from a typical {typical:g} (--unit {kind}=UNIT).")
    if unit not in units:
        raise InputError(f"--unit {kind}: expected one of {', '.join(units)}, got {unit!r}")
    return units[unit], unit


def _times_s(
    when: list[Column], zone: tzinfo | None, options: ReadOptions, note: Callable[[str], None]
) -> list[float | None]:
    firsts, lasts = ([stamps.parse(cell) for cell in column.cells] for column in (when[0], when[-1]))
    dates = [stamp.date if stamp else None for stamp in firsts]
    days = settle_dates(
        [(day, day) for day in dates], ReadOptions(date_order=options.date_order, swapped_dates=False), note
    )
    zones, says_utc, times_s = Zones(None), any(column.says("utc|gmt") for column in when), list[float | None]()
    for written, clock in zip(dates, lasts, strict=True):
        if not (written and clock and isinstance(day := days[written], date)):
            times_s.append(None)
            continue
        moment: datetime = zones.moment(day, clock, "", says_utc=says_utc)
        times_s.append((moment if moment.tzinfo and zone else moment.replace(tzinfo=zone or UTC)).timestamp())
    if zone is None and (says_utc or any(clock and clock.offset_s is not None for clock in lasts[:1])):
        note("the records have no time zone, so its times are taken as the site's own (--timezone puts that right).")
    return times_s
