"""Finds the column for each field of the records: by the words in its name or, failing that, by its content."""

import itertools
import re
from collections.abc import Callable, Sequence

from aggregator_service.errors import InputError, suggest
from site_studies.importers import evidence, stamps
from site_studies.importers.amounts import split_number
from site_studies.importers.column import BLANKS, Column

FIELDS = ("arrival", "departure", "energy", "site", "duration", "tag", "stated-departure", "stated-energy")
# A header that has all of these names is read by them. The first is Gridhop's own `finished.csv`.
_LAYOUTS = [
    {
        "arrival": "asked",
        "departure": "ended",
        "energy": "delivered_wh",
        "stated-departure": "deadline",
        "stated-energy": "energy_wh",
    }
]
_PAPERWORK = "invoice.*|bill(ed|ing)|paid|payment|updated|modified|export.*|sync.*|rechnung.*"
_NO_AMOUNT = "id|nr|no|number|nummer|pk|port|connector|socket|year|month|week|hour|hours|minutes|phases?|serial"


def header_merit(row: Sequence[str], chosen: dict[str, str]) -> int:
    """How many of the fields a row seems to name. A row with a date in it is a record."""
    columns = [Column(cell, ()) for cell in row if cell and len(cell) < 100]
    if len(columns) < 2 or sum(bool((stamp := stamps.parse(c.name)) and stamp.date) for c in columns) > 1:
        return 0
    names = {stamps.plain(column.name) for column in columns}
    mapped = sum(stamps.plain(part) in names for name in chosen.values() for part in {name, *name.split("+")})
    return mapped + sum(any(column.merit(field) for column in columns) for field in (*FIELDS[:5], "date"))


class Columns:
    def __init__(self, columns: list[Column], chosen: dict[str, str], note: Callable[[str], None]) -> None:
        self._columns, self._note = [column for column in columns if column.name], note
        self._by_name = {stamps.plain(column.name): column for column in reversed(self._columns)}
        layout = next((layout for layout in _LAYOUTS if set(layout.values()) <= self._by_name.keys()), {})
        self._chosen = layout | chosen

    def stay(self, energy: Column) -> tuple[list[Column], list[Column], Column | None]:
        """Return the arrival's columns, the departure's columns, and a duration column if there is no departure."""
        given = self._given("departure")
        duration = next(iter(self._given("duration")), None)
        if len(given) == 1 and not duration and self._is_duration(given[0], energy):
            self._note(f"{given[0].name!r} is a length of time, not a time of day, and is taken as the stay.")
            duration = given[0]
        arrival, departure = self._moment("arrival"), [] if duration else self._moment("departure")
        if not arrival:
            arrival, departure = self._unnamed_moments(departure, has_duration=bool(duration))
        if not (departure or duration):
            departure = self._unnamed_departure(arrival[0])
        if not (departure or duration):
            if not (duration := self._best("duration", "duration", lambda column: bool(column.sample))):
                raise self._missing(
                    "departure", flags="--map departure=COLUMN, or --map duration=COLUMN for its length"
                )
            if not duration.says("total|dwell|stay|parking|connect.*|plug.*"):
                self._note(
                    f"There is no departure, so {duration.name!r} is taken as the stay. If that is only the time spent "
                    "charging, cars had more time, and a smaller supply than this shows would do."
                )
        return arrival, departure, duration

    def energy(self) -> list[Column]:
        """Return the energy column, or the two columns of a meter's readings before and after."""
        given, readings = self._given("energy"), evidence.meter_readings(self._columns)
        for start, stop in readings:
            if given in ([start], [stop]):
                advice = f"--map 'energy={stop.name}-{start.name}'"
                raise InputError(f"energy: {given[0].name!r} is a meter's reading, not a charge's energy; use {advice}")
        if given:
            return given[::-1]
        others = [column for column in self._columns if not any(column in pair for pair in readings)]
        if equal := [c for pair in readings for c in others if evidence.is_difference(c, *pair)]:
            return [max(equal, key=lambda column: (column.merit("energy"), column.is_plain("energy")))]

        def is_amount(column: Column) -> bool:
            return column in others and (any(map(split_number, column.sample)) or not column.sample)

        if (named := self._best("energy", "energy", is_amount)) and (named.sample or not readings):
            return [named]
        if len(readings) == 1:
            return list(readings[0])
        numeric = [c for c in others if c.numbers and not (c.holds == "moments" or c.is_other_quantity or c.is_stated)]
        amounts = [c for c in numeric if not (c.says(_NO_AMOUNT) or c.merit("duration")) and _varies_in_fractions(c)]
        if len(amounts) != 1:
            raise self._missing("energy", flags="--map energy=COLUMN, or energy=AFTER-BEFORE for two meter readings")
        self._note(f"No name says energy; {amounts[0].name!r} is the only column that could be it (--map energy).")
        return amounts

    def stated(self) -> tuple[list[Column], Column | None]:
        """Return the columns of the departure and the energy that drivers typed, as far as the file has them."""
        typed = [column for column in self._columns if column.is_stated and column.sample]
        ends = [c for c in typed if c.holds in ("moments", "times") and not c.merit("arrival", stated=True)]
        amounts = [c for c in typed if c.merit("energy", stated=True)]
        departure, energy = self._given("stated-departure") or ends[:1], self._given("stated-energy") or amounts[:1]
        if not (departure or energy):
            raise InputError(
                "--stated: no column holds what drivers typed; leave it out, or use --map stated-departure=COLUMN and "
                "--map stated-energy=COLUMN"
            )
        return departure, next(iter(energy), None)

    def site(self, count: int | None) -> Column | None:
        """Return the column of site names or, if it has too few to make `count` sites, the column of charger names."""
        if given := self._given("site"):
            return given[0]
        for by in ("site", "space") if count else ("site",):
            fitting = [c for c in self._columns if c.merit(by) and len(set(c.cells) - {""}) >= (count or 1)]
            if fitting := [c for c in fitting if by == "space" or not c.holds_hardware_addresses]:
                return max(fitting, key=lambda column: (column.merit(by), column.is_plain(by)))
        return None

    def tag(self) -> Column | None:
        if given := self._given("tag"):
            return given[0]
        named = [c for c in self._columns if c.merit("tag") and not c.says("type|group|typ|gruppe")]
        named = [c for c in named if c.merit("tag") >= 7 or c.is_plain("tag") or c.says("(user|driver)(id|name)")]
        filled = [c for c in named if any(cell.lower() not in BLANKS for cell in c.cells) and not _holds_days(c)]
        return max(filled, key=lambda column: (column.merit("tag"), column.is_plain("tag")), default=None)

    def zone(self, field: str) -> Column | None:
        zones = [column for column in self._columns if column.merit("zone") and any(column.cells)]
        return max(zones, key=lambda column: column.merit(field), default=None)

    def _moment(self, field: str) -> list[Column]:
        """Find an arrival or departure by name: one column, or a date and a time column.

        A departure may be only a time.
        """
        given, other = self._given(field), "departure" if field == "arrival" else "arrival"
        if len(given) == 2 or (given and given[0].holds in ("moments", "")):
            return sorted(given, key=lambda column: column.holds == "times")

        def best(holds: str, by: str = field) -> Column | None:
            def fits(column: Column) -> bool:
                is_others = column.merit(other) > column.merit(field) - (by == field)
                return column.holds == holds and not (is_others or column.says(_PAPERWORK) or self._is_length(column))

            return next((column for column in given if column.holds == holds), None) or self._best(field, by, fits)

        if not given and (whole := best("moments")):
            return [whole]
        date, time = best("dates"), best("times")
        if field == "arrival":
            if not (given or date or time) and len(self._moments()) == 1 and (whole := best("moments", "date")):
                return [whole]
            date, time = date or best("dates", "date"), time or best("times", "date")
            if not (given or (date and time)) and self._moments():
                return []
        if not time and date:
            if date.numbers and not given:  # such as meter readings that look like a spreadsheet's day numbers
                return []
            raise self._missing(field, f"{date.name!r} has no time of day", f"--map {field}=DATE+TIME")
        return [] if field == "arrival" and not date else [column for column in (date, time) if column]

    def _moments(self) -> list[Column]:
        """Return one date-and-time column for each distinct event of a stay, preferring the one in local time."""
        found: list[Column] = []
        columns = (c for c in self._columns if c.holds == "moments" and not (c.is_stated or c.says(_PAPERWORK)))
        for column in sorted(columns, key=_is_machine_time):
            if not any(evidence.is_same_instant(earlier, column) for earlier in found):
                found.append(column)
        return found

    def _unnamed_moments(self, departure: list[Column], *, has_duration: bool) -> tuple[list[Column], list[Column]]:
        moments = self._moments()
        if len(moments) == 1 and moments != departure:
            return moments, departure
        ends = departure[:1] if departure and departure[0].holds == "moments" else moments
        pairs = [pair for pair in itertools.product(moments, ends) if evidence.could_end(*pair)]
        if len(pairs) > 1:
            pairs = [pair for pair in pairs if any(evidence.brackets(*pair, c) for c in self._columns)] or pairs
        if len({first for first, _ in pairs}) != 1:
            raise self._missing("arrival")
        self._note(f"No name says arrival; by its content it is {pairs[0][0].name!r} (--map arrival).")
        return [pairs[0][0]], departure or ([pairs[0][1]] if len(pairs) == 1 and not has_duration else [])

    def _unnamed_departure(self, arrival: Column) -> list[Column]:
        later = [column for column in self._moments() if evidence.could_end(arrival, column)]
        last = [c for c in later if not any(evidence.could_end(c, other) for other in later)]
        if len(later) > 1 and not (
            len(last) == 1 and any(evidence.brackets(arrival, last[0], c) for c in self._columns)
        ):
            names = " or ".join(repr(column.name) for column in later)
            raise InputError(f"departure: it could be {names}; choose with --map departure=COLUMN")
        if last:
            self._note(f"No name says departure; by its content it is {last[0].name!r} (--map departure).")
        return last

    def _is_length(self, column: Column) -> bool:
        """Whether a column of times holds durations, as "connected time" does beside a start time."""
        if column.holds != "times":
            return False
        is_start = (c.holds in ("times", "moments") and c.says("start.*|begin.*") for c in self._columns)
        is_named_when = column.says("start.*|begin.*|end|stop.*|from|to")
        return not is_named_when and bool(column.merit("duration") or (column.says("connect.*") and any(is_start)))

    def _is_duration(self, column: Column, energy: Column) -> bool:
        if column.holds in ("moments", "dates") and not column.numbers:
            return False
        is_long = any(re.match(r"(2[5-9]|[3-9]\d|\d{3,}):\d\d", cell) for cell in column.cells)
        if self._is_length(column) or is_long or (column.merit("duration") and column.holds != "times"):
            return True
        return column.holds == "times" and not column.merit("departure") and evidence.runs_with(column, energy)

    def _given(self, field: str) -> list[Column]:
        if (text := self._chosen.get(field)) is None:
            return []
        mark = "-" if field == "energy" else "+"
        splits = [[text], *([text[:at], text[at + 1 :]] for at, char in enumerate(text) if char == mark)]
        for names in splits:
            if all(stamps.plain(name) in self._by_name for name in names):
                return [self._by_name[stamps.plain(name)] for name in names]
        name = next(name for name in splits[-1] if stamps.plain(name) not in self._by_name)
        raise InputError(f"--map {field}: there is no column {name!r}{suggest(name, (c.name for c in self._columns))}")

    def _best(self, field: str, by: str, fits: Callable[[Column], bool]) -> Column | None:
        def rank(column: Column) -> tuple[int, bool]:
            return column.merit(by), column.is_plain(by)

        fitting = [column for column in self._columns if column.merit(by) and fits(column)]
        if not fitting:
            return None
        first, *rivals = sorted((c for c in fitting if rank(c) == max(map(rank, fitting))), key=_is_machine_time)
        for rival in rivals:
            if first.cells != rival.cells and not (first.holds == "moments" and evidence.is_same_instant(first, rival)):
                raise InputError(
                    f"{field}: it could be {first.name!r} or {rival.name!r}; choose with --map {field}=COLUMN"
                )
        return first

    def _missing(self, field: str, why: str = "", flags: str = "") -> InputError:
        names = ", ".join(repr(column.name[:40]) for column in self._columns[:30])
        why = why or f"no column among {names} has a fitting name and content"
        return InputError(f"{field}: {why}; use {flags or f'--map {field}=COLUMN'}")


def _is_machine_time(column: Column) -> bool:
    return column.holds == "moments" and bool(column.numbers or column.says("utc|gmt"))


def _holds_days(column: Column) -> bool:
    """Whether a column holds days and not cards, since "Tag" is German for "day"."""
    weekdays = all(re.fullmatch(r"(?i)(mo|di|mi|do|fr|sa|so)(\.|[a-z]*tag|ttwoch)?", cell) for cell in column.rows)
    return weekdays or (bool(column.holds) and not column.numbers)


def _varies_in_fractions(column: Column) -> bool:
    values = [number for number in column.numbers if number is not None]
    return any(value % 1 for value in values) and len(set(values)) > len(values) / 2
