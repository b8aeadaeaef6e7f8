"""Finding the columns by the words in their names, checked against what they hold."""

import itertools
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

from aggregator_service.errors import InputError, suggest
from site_studies.importers import stamps
from site_studies.importers.amounts import split_number

FIELDS = ("arrival", "departure", "energy", "site", "duration")

# For each field, patterns for a word of the name, the more telling first: plugging in beats the start of charging.
_WORDS = {
    "arrival": (
        "plugin|pluggedin|connect(ed|ion)?|arriv.*|ankunft.*|aankomst.*|checkin|entry",
        "start.*|.*beginn?|begin.*|anfang|debut|inicio|inizio|from|von|fra",
    ),
    "departure": (
        "plugout|pluggedout|unplug.*|disconnect.*|depart(ure.*|ed)?|abfahrt.*|vertrek.*|checkout|exit|leave",
        "end(ed|time|date|zeit.*|datum)?|.*ende|stop.*|finish.*|fine?|eind.*|slut.*|until|to|bis|til",
    ),
    "energy": ("[km]?wh", "energ.*|.*energie|consum.*|.*verbrauch|verbruik|forbruk|.*menge|usage|volume|delivered"),
    "site": ("site|location|garage|depot|carpark|standort|locatie|sted|lieu|building", "address|adresse|place|lot"),
    "space": ("space|bay|spot", "station|charger|chargepoint|chargebox|evse|cp|ladepunkt|ladestation|borne|laadpaal"),
    "duration": ("duration|.*dauer|duree|duur|varighet|duracion|dwell",),
    "zone": ("timezone|tz|zeitzone",),
    "date": ("date|datum|dato|fecha|data|day|datetime|timestamp|time",),
}
_OTHER_QUANTITY = re.compile(
    "request.*|price|cost|fee|per|rate|tariff?|preis|prix|ghg|savings|capacity|max|avg|soc|eur|usd|gbp|nok|kw"
)
_SIDE_ISSUE = re.compile("charging|charge|idle|solar|grid|green|peak|offpeak|utc|type|group|meter|postal|zip")


@dataclass(eq=False)
class Column:
    name: str
    cells: Sequence[str]

    @cached_property
    def words(self) -> list[str]:
        name = re.sub(r"(?i)(kwh|mwh|(?<![a-z])wh(?![a-z]))", lambda unit: f" {unit[1].lower()} ", self.name)
        name = re.sub(r"/ *[km]wh", " per", name)  # a price, not an energy
        words = re.findall(
            r"[a-z]+",
            stamps.plain(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name)),
        )
        return words + [a + b for a, b in itertools.pairwise(words)]

    @cached_property
    def sample(self) -> list[str]:
        filled = [cell for cell in self.cells if any(map(str.isdigit, cell))]
        return filled[:: max(1, len(filled) // 300)]

    @cached_property
    def holds(self) -> str:
        """`moments`, `dates`, `times`, or nothing."""
        found = [stamp for cell in self.sample if (stamp := stamps.parse(cell))]
        dated = [stamp for stamp in found if stamp.date]
        if len(found) * 2 <= len(self.sample):
            return ""
        return "times" if len(dated) * 2 < len(found) else "moments" if any(s.seconds for s in dated) else "dates"

    def merit(self, field: str) -> int:
        """0 if the name does not speak of the field."""
        hits = [any(re.fullmatch(pattern, word) for word in self.words) for pattern in _WORDS[field]]
        if not any(hits) or (field != "zone" and any(map(_OTHER_QUANTITY.fullmatch, self.words))):
            return 0
        merit = sum(8 >> rank for rank, hit in enumerate(hits) if hit)
        return merit - any(map(_SIDE_ISSUE.fullmatch, self.words)) + ("total" in self.words or "name" in self.words)


def header_merit(row: Sequence[str], chosen: dict[str, str]) -> int:
    """How many of the fields a row seems to name."""
    columns = [Column(cell, ()) for cell in row if cell and len(cell) < 100]
    if len(columns) < 2:
        return 0
    names = {stamps.plain(column.name) for column in columns}
    mapped = sum(stamps.plain(part) in names for name in chosen.values() for part in {name, *name.split("+")})
    return mapped + sum(any(column.merit(field) for column in columns) for field in (*FIELDS, "date"))


class Columns:
    def __init__(self, columns: list[Column], chosen: dict[str, str]) -> None:
        self._columns, self._chosen = [column for column in columns if column.name], chosen

    def moment(self, field: str) -> list[Column]:
        """One column, or a date column and a time column. A departure may be only a time, or missing."""
        given, other = self._given(field), "departure" if field == "arrival" else "arrival"
        if len(given) == 2 or (given and given[0].holds in ("moments", "")):
            return sorted(given, key=lambda column: column.holds == "times")

        def best(holds: str, by: str = field) -> Column | None:
            mine = next((column for column in given if column.holds == holds), None)
            return mine or self._best(
                field, by, lambda c: c.merit(other) <= c.merit(field) - (by == field) and c.holds == holds
            )

        if not given and (whole := best("moments")):
            return [whole]
        date, time = best("dates"), best("times")
        if field == "arrival":
            if not (given or date or time) and (whole := best("moments", "date")):
                return [whole]
            date, time = date or best("dates", "date"), time or best("times", "date")
        if not time and date:
            raise self._missing(field, f"{date.name!r} has no time of day")
        if field == "arrival" and not date:
            raise self._missing(field)
        return [column for column in (date, time) if column]

    def energy(self) -> Column:
        given = self._given("energy")
        column = (
            given[0]
            if given
            else self._best("energy", "energy", lambda c: any(map(split_number, c.sample)) or not c.sample)
        )
        if column is None:
            raise self._missing("energy")
        return column

    def duration(self, *, needed: bool) -> Column | None:
        if given := self._given("duration"):
            return given[0]
        if needed and not (column := self._best("duration", "duration", lambda column: bool(column.sample))):
            raise self._missing("departure")
        return column if needed else None

    def site(self, count: int | None) -> Column | None:
        """The sites' names; or, if there are too few of those to make `count` sites, the chargers'."""
        if given := self._given("site"):
            return given[0]
        for by in ("site", "space") if count else ("site",):
            fitting = [c for c in self._columns if c.merit(by) and len(set(c.cells) - {""}) >= (count or 1)]
            if fitting:
                return max(fitting, key=lambda column: column.merit(by))
        return None

    def zone(self, field: str) -> Column | None:
        zones = [column for column in self._columns if column.merit("zone") and any(column.cells)]
        return max(zones, key=lambda column: column.merit(field), default=None)

    def _given(self, field: str) -> list[Column]:
        by_name = {stamps.plain(column.name): column for column in reversed(self._columns)}
        text = self._chosen.get(field)
        names = [] if text is None else [text] if stamps.plain(text) in by_name else text.split("+", 1)
        for name in names:
            if stamps.plain(name) not in by_name:
                raise InputError(
                    f"--map {field}: there is no column {name!r}{suggest(name, (c.name for c in self._columns))}"
                )
        return [by_name[stamps.plain(name)] for name in names]

    def _best(self, field: str, by: str, fits: Callable[[Column], bool]) -> Column | None:
        ranked = sorted((c for c in self._columns if c.merit(by) and fits(c)), key=lambda column: -column.merit(by))
        if len(ranked) > 1 and ranked[0].merit(by) == ranked[1].merit(by) and ranked[0].cells != ranked[1].cells:
            raise InputError(
                f"{field}: it could be {ranked[0].name!r} or {ranked[1].name!r}; choose with --map {field}=COLUMN"
            )
        return ranked[0] if ranked else None

    def _missing(self, field: str, why: str = "") -> InputError:
        names = ", ".join(repr(column.name[:40]) for column in self._columns[:30])
        return InputError(
            f"{field}: {why or f'no column among {names} has a fitting name and content'}; use --map {field}=COLUMN"
        )
