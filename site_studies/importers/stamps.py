"""Parses dates and times as people write them, without yet deciding which number is the day."""

import re
import unicodedata
from datetime import datetime, timedelta
from functools import lru_cache
from typing import NamedTuple

_MONTHS = (
    "jan ene gen", "feb fev", "mar mrz maa mrt", "apr avr abr", "may mai mei mag maj", "jun juin giu",
    "jul juil lug", "aug aou ago", "sep set", "oct okt ott out", "nov", "dec dez des dic",
)  # fmt: skip
_MONTH_OF = {name: number for number, names in enumerate(_MONTHS, 1) for name in names.split()}
# Hours from UTC. CST is taken as North America's, and BST as Britain's.
ABBREVIATIONS = {
    "z": 0, "utc": 0, "gmt": 0, "wet": 0, "west": 1, "bst": 1, "cet": 1, "mez": 1, "cest": 2, "mesz": 2, "eet": 2,
    "eest": 3, "est": -5, "edt": -4, "cst": -6, "cdt": -5, "mst": -7, "mdt": -6, "pst": -8, "pdt": -7, "akst": -9,
    "akdt": -8, "hst": -10, "jst": 9, "kst": 9, "sgt": 8, "awst": 8, "aest": 10, "aedt": 11, "nzst": 12, "nzdt": 13,
}  # fmt: skip

_OFFSET = r"(?:(?P<sign>[+-])(?P<oh>\d\d?)(?::?(?P<om>\d\d))?)"
_TIME = re.compile(
    r"(?:^|[\s,t_]+(?:at |kl\.? ?|um |- )?)"
    r"(?:(?P<h>\d\d?)[:.h](?P<m>\d\d)(?:[:.](?P<s>\d\d(?:[.,]\d+)?))?|(?P<hour>\d\d?)(?= ?[ap]\.?m))"
    rf" ?(?P<half>[ap]\.? ?m\.?)?(?: ?uhr)? ?(?P<zone>[a-z]{{1,4}})? ?{_OFFSET}?(?: ?[(\[].*)?$"
)
_DATE = r"(?:[a-z]+\.?,? )?"
_YEAR_FIRST = re.compile(_DATE + r"(\d{4})[-/. 年] ?(\d\d?)[-/. 月] ?(\d\d?)[.日]?$")
_YEAR_LAST = re.compile(_DATE + r"(\d\d?)([-/.]) ?(\d\d?)\2 ?(\d{4}|\d\d)\.?$")
_NAMED = [
    re.compile(
        _DATE + r"(?P<d>\d\d?)(?:st|nd|rd|th|er|\.)?[-/ ]*(?:de )?(?P<m>[a-z]{3,})[-/., ]*(?:de )?(?P<y>\d{4}|\d\d)$"
    ),
    re.compile(_DATE + r"(?P<m>[a-z]{3,})[-/. ]+(?P<d>\d\d?)(?:st|nd|rd|th)?[-/, ]+(?P<y>\d{4}|\d\d)$"),
    re.compile(r"(?P<y>\d{4})[-/ ](?P<m>[a-z]{3,})[-/ ](?P<d>\d\d?)$"),
]
_COMPACT = re.compile(r"((?:19|20)\d\d)(\d\d)(\d\d)(?:[t ]?(\d\d)(\d\d)(\d\d)?)?(z?)$")


class Date(NamedTuple):
    year: int
    month: int
    day: int
    # "fixed" if the text leaves no doubt; "iso" if a spreadsheet may have swapped day and month before it was written;
    # otherwise the separator of a date whose first two numbers, held here as day and month, may be the other way round.
    form: str


class Stamp(NamedTuple):
    date: Date | None
    seconds: float | None  # since midnight
    offset_s: int | None = None


def plain(text: str) -> str:
    """Return the text in lower case, without accents, odd spaces, or the quotes and `=` that spreadsheets add."""
    if not text.isascii():
        text = unicodedata.normalize("NFKD", text.replace("\u2212", "-").replace("\u2013", "-"))
        text = "".join(c for c in text if unicodedata.category(c) not in ("Mn", "Cf"))
    return " ".join(text.lower().split()).lstrip("'=").strip('"')


def offset_of(text: str) -> int | None:
    """Seconds from UTC for a zone's abbreviation, or for an offset such as UTC+01:00."""
    match = re.fullmatch(rf"(?P<zone>[a-z]{{1,4}})? ?{_OFFSET}?", plain(text))
    return _offset_s(match) if match else None


@lru_cache(maxsize=8192)
def parse(text: str) -> Stamp | None:
    text = plain(text)
    if len(text) > 80:
        return None
    if compact := _COMPACT.match(text):
        year, month, day, *clock = (int(part or 0) for part in compact.groups()[:6])
        seconds = clock[0] * 3600 + clock[1] * 60 + clock[2] if compact[4] else None
        return Stamp(Date(year, month, day, "fixed"), seconds, 0 if compact[7] else None)
    if re.fullmatch(r"\d{5,}([.,]\d+)?|0[.,]\d{3,}", text):
        return _from_number(float(text.replace(",", ".")))
    if date := _date(text):
        return Stamp(date, None)
    if not (clock_match := _TIME.search(text)):
        return None
    date = _date(text[: clock_match.start()])
    seconds_of_day, offset_s = _seconds(clock_match), _offset_s(clock_match)
    unknown_zone = offset_s is None and (clock_match["zone"] or clock_match["sign"])
    if seconds_of_day is None or unknown_zone or (clock_match.start() and date is None):
        return None
    return Stamp(date, seconds_of_day, offset_s)


def _date(text: str) -> Date | None:
    if match := _YEAR_FIRST.match(text):
        return Date(int(match[1]), int(match[2]), int(match[3]), "iso")
    if match := _YEAR_LAST.match(text):
        return Date(int(match[4]), int(match[3]), int(match[1]), match[2])
    for pattern in _NAMED:
        if (match := pattern.match(text)) and (month := _MONTH_OF.get(match["m"][:4]) or _MONTH_OF.get(match["m"][:3])):
            return Date(int(match["y"]), month, int(match["d"]), "fixed")
    return None


def _seconds(match: re.Match[str]) -> float | None:
    hour, minute, second = (
        int(match["h"] or match["hour"]),
        int(match["m"] or 0),
        float((match["s"] or "0").replace(",", ".")),
    )
    if match["half"] and hour <= 12:
        hour = hour % 12 + 12 * match["half"].startswith("p")
    seconds = hour * 3600 + minute * 60 + second
    return seconds if minute < 60 and second < 61 and seconds <= 86_400 else None


def _offset_s(match: re.Match[str]) -> int | None:
    if match["sign"]:
        offset_s = int(match["oh"]) * 3600 + int(match["om"] or 0) * 60
        return None if offset_s > 15 * 3600 else offset_s if match["sign"] == "+" else -offset_s
    return ABBREVIATIONS[match["zone"]] * 3600 if match["zone"] in ABBREVIATIONS else None


def _from_number(number: float) -> Stamp | None:
    """A spreadsheet's count of days, or Unix time in seconds or milliseconds; each for about 2000 to 2060."""
    if number < 1:
        return Stamp(None, round(number * 86_400))
    if 36_500 <= number < 59_000:
        moment, form, offset_s = datetime(1899, 12, 30) + timedelta(seconds=round(number * 86_400)), "iso", None
    elif 9.4e8 <= (seconds := number / 1000 if number > 1e11 else number) < 2.9e9:
        moment, form, offset_s = datetime(1970, 1, 1) + timedelta(seconds=seconds), "fixed", 0
    else:
        return None
    return Stamp(
        Date(moment.year, moment.month, moment.day, form),
        moment.hour * 3600 + moment.minute * 60 + moment.second,
        offset_s,
    )
