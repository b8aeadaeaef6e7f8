"""One column of an export: what its name says, and what its cells hold."""

import itertools
import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date
from functools import cached_property

from site_studies.importers import stamps
from site_studies.importers.amounts import read_numbers, split_number

SAMPLE_ROWS = 300
BLANKS = {"", "na", "n/a", "nan", "nat", "null", "none", "nil", "-", "--", "#n/a", "\\n"}

# For each field, patterns for a word of the name, the more telling first: plugging in beats the start of charging.
_WORDS = {
    "arrival": (
        "plugin|pluggedin|connect(ed|ion)?|arriv.*|ankunft.*|aankomst.*|checkin|entry",
        "start.*|.*beginn?|begin.*|anfang|debut|demarrage|inicio|inizio|from|von|fra",
        "created|erstellt",
    ),
    "departure": (
        "plugout|pluggedout|unplug.*|disconnect.*|depart(ure.*|ed)?|abfahrt.*|vertrek.*|checkout|exit|leave",
        "end(ed|time|date|zeit.*|datum)?|.*ende|stop.*|finish.*|fine?|eind.*|slut.*|until|to|bis|til|termin(ado|e)",
    ),
    "energy": (
        "[km]?wh|kilowatt(hours?)?",
        "energ.*|.*energie|consum.*|consommation|.*verbrauch|verbruik|forbruk|.*menge|usage|volume|delivered",
    ),
    "site": ("site|location|garage|depot|carpark|standort|locatie|sted|lieu|building", "address|adresse|place|lot"),
    "space": ("space|bay|spot", "station|charger|chargepoint|chargebox|evse|cp|ladepunkt|ladestation|borne|laadpaal"),
    "duration": ("duration|.*dauer|duree|duur|varighet|duracion|durata|dwell", "chargingtime|chargetime|ladezeit|hhmm"),
    "tag": ("rfid|tag|idtoken|card|karte|badge|identifier|identificador|kennung", "user|driver|nutzer|fahrer"),
    "zone": ("timezone|tz|zeitzone",),
    "date": ("date|datum|dato|fecha|data|day|datetime|timestamp|time",),
}
# For non-Latin scripts, which may have no spaces between words: an English word, and the substrings that mean it.
_PARTS = {
    "start": "시작|開始|开始|начал",
    "end": "종료|終了|结束|оконч",
    "energy": "충전량|電力量|充電量|电量|энерг",
    "site": "충전소|站点|站名",
    "address": "주소|住所|地址|адрес",
}
_STATED = re.compile("request.*|estimat.*|planned|expected|desired|wanted|stated|target|deadline|geplant.*|gewunscht.*")
_OTHER_QUANTITY = re.compile(
    "price|cost|kosten|fee|per|rate|tariff?|preis|precio|prix|ghg|savings|capacity|max|avg|soc|eur|usd|gbp|nok|kw|"
    ".*anteil|share|percent.*|remaining|range|reichweite|km|miles?|mileage|odometer|postal|zip|mac|ip|email"
)
_SIDE_ISSUE = re.compile("charging|charge|idle|solar|grid|green|peak|offpeak|utc|type|group|meter")
_NEUTRAL = re.compile("date|time|timestamp|zeitstempel|at|id|total|session|local")
_HARDWARE = re.compile(r"(?i)[0-9a-f]{2,4}([:.-][0-9a-f]{2,4}){3,7}|\d{1,3}(\.\d{1,3}){3}")


@dataclass(eq=False)
class Column:
    name: str
    cells: Sequence[str]

    @cached_property
    def single_words(self) -> list[str]:
        name = re.sub(r"(?i)(kwh|mwh|(?<![a-z])wh(?![a-z]))", lambda unit: f" {unit[1].lower()} ", self.name)
        name = re.sub(r"/ *[km]wh", " per", name).replace("%", " percent ")  # a price, not an energy
        words = re.findall(r"[a-z]+", stamps.plain(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name)))
        whole = unicodedata.normalize("NFC", self.name).lower()
        return words + [word for word, parts in _PARTS.items() if not whole.isascii() and re.search(parts, whole)]

    @cached_property
    def words(self) -> list[str]:
        return self.single_words + [a + b for a, b in itertools.pairwise(self.single_words)]

    @cached_property
    def sample(self) -> list[str]:
        filled = [cell for cell in self.cells if any(map(str.isdigit, cell))]
        return filled[:: max(1, len(filled) // SAMPLE_ROWS)]

    @cached_property
    def rows(self) -> Sequence[str]:
        """A sample of the cells, taken from the same rows in every column of a table."""
        return self.cells[:: max(1, len(self.cells) // SAMPLE_ROWS)]

    @cached_property
    def holds(self) -> str:
        """What most cells hold: "moments" (a date with a time), "dates", "times", or "" for none of these."""
        found = [stamp for cell in self.sample if (stamp := stamps.parse(cell))]
        dated = [stamp for stamp in found if stamp.date]
        if len(found) * 2 <= len(self.sample):
            return ""
        return "times" if len(dated) * 2 < len(found) else "moments" if any(s.seconds for s in dated) else "dates"

    @cached_property
    def numbers(self) -> list[float | None]:
        """The number in each of `rows`, or an empty list unless most of them are numbers."""
        parts = [split_number(cell) for cell in self.rows]
        is_numeric = 2 * sum(map(bool, parts)) > sum(cell.lower() not in BLANKS for cell in self.rows)
        return read_numbers([part and part[0] for part in parts], large=False) if is_numeric else []

    def instants_s(self, *, month_first: bool) -> list[float | None]:
        """Return a rough time for each of `rows`, good for comparing two columns before the date order is known."""
        return [_instant_s(stamps.parse(cell), month_first=month_first) for cell in self.rows]

    @property
    def is_stated(self) -> bool:
        """Whether the name suggests what a driver typed, rather than what happened."""
        return any(map(_STATED.fullmatch, self.words))

    @property
    def is_other_quantity(self) -> bool:
        return any(map(_OTHER_QUANTITY.fullmatch, self.words))

    @property
    def holds_hardware_addresses(self) -> bool:
        return bool(self.sample) and all(map(_HARDWARE.fullmatch, self.sample))

    def says(self, pattern: str) -> bool:
        return any(re.fullmatch(pattern, word) for word in self.words)

    def merit(self, field: str, *, stated: bool = False) -> int:
        """Return how strongly the column's name suggests `field`; 0 if not at all."""
        hits = [self.says(pattern) for pattern in _WORDS[field]]
        if not any(hits) or (field != "zone" and (self.is_other_quantity or self.is_stated != stated)):
            return 0
        merit = sum(8 >> rank for rank, hit in enumerate(hits) if hit)
        return merit - any(map(_SIDE_ISSUE.fullmatch, self.words)) + self.says("total|name|delivered")

    def is_plain(self, field: str) -> bool:
        """Whether the column's name says `field` and nothing more."""
        return all(_NEUTRAL.fullmatch(word) or Column(word, ()).merit(field) for word in self.single_words)


def _instant_s(stamp: stamps.Stamp | None, *, month_first: bool) -> float | None:
    if not (stamp and stamp.date):
        return None
    year, month, day, form = stamp.date
    try:
        is_turned = month_first and form not in ("iso", "fixed")
        days = date(year + 2000 * (year < 100), *((day, month) if is_turned else (month, day))).toordinal()
    except ValueError:
        return None
    return days * 86_400 + (stamp.seconds or 0) - (stamp.offset_s or 0)
