"""Parses columns of energies and of durations, with any decimal mark and unit."""

import re
import statistics
from collections.abc import Callable, Sequence

from aggregator_service.errors import InputError
from site_studies.importers.stamps import plain

KWH_IN = {"wh": 0.001, "kwh": 1.0, "mwh": 1000.0}
MOST_USUAL_KWH = 1000
_SECONDS_IN = {"d": 86_400, "h": 3600, "m": 60, "s": 1}
_NUMBER = re.compile(r"([-+]?(?:\d[\d.,]*|[.,]\d+)(?:e[-+]?\d\d?)?)([km]?wh)?$")
_MAYBE_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}([.,])\d{3}$")


def split_number(text: str) -> tuple[str, str] | None:
    """Split a cell into its number, still as text, and its energy unit if it has one. None if it is no number."""
    match = _NUMBER.match(re.sub(r"[ '\u2019]", "", plain(text))) if len(text) < 40 else None
    return (match[1], match[2] or "") if match else None


def read_numbers(texts: Sequence[str | None], *, large: bool) -> list[float | None]:
    """Parse a column of numbers with either decimal mark.

    Only a number like 1,234 is ambiguous. The rest of the column settles it; failing that, the mark separates thousands
    if `large` is set.
    """
    marks = {_decimal_mark(text) for text in texts if text and not _MAYBE_THOUSANDS.match(text)} - {""}
    grouping = {mark for mark in ".," if any(text and text.count(mark) > 1 for text in texts)}
    numbers: list[float | None] = []
    for text in texts:
        if text and (doubt := _MAYBE_THOUSANDS.match(text)):
            mark = doubt[1] if doubt[1] in marks or not (marks or large or doubt[1] in grouping) else ""
        else:
            mark = _decimal_mark(text or "")
        whole, _, fraction = text.rpartition(mark) if text and mark else (text or "", "", "")
        grouped = re.fullmatch(r"[-+]?\d{1,3}([.,]\d{2,3})*[.,]\d{3}|[^.,]*", whole)
        try:
            numbers.append(float(re.sub("[.,]", "", whole) + (f".{fraction}" if mark else "")) if grouped else None)
        except ValueError:
            numbers.append(None)
    return numbers


def _decimal_mark(text: str) -> str:
    marks = re.findall("[.,]", text)
    return marks[-1] if marks and marks.count(marks[-1]) == 1 else ""


def read_energies_kwh(
    cells: Sequence[str],
    words: Sequence[str],
    given: str | None,
    note: Callable[[str], None],
    before: Sequence[str] = (),
) -> list[float | None]:
    """Parse a column of energies.

    `words` are the words of the column's name, and `given` is the unit from the command line.

    With `before`, `cells` and `before` are a meter's readings, and each energy is their difference.
    """
    parts = [split_number(cell) for cell in (*cells, *before)]
    own_units = [part[1] if part else "" for part in parts]
    words = [*words, "kwh"] if "kilowatt" in words else words
    unit = given or next((name for source in (words, own_units) for name in ("kwh", "mwh", "wh") if name in source), "")
    numbers = read_numbers([part and part[0] for part in parts], large=unit == "wh")
    if before:
        pairs = zip(numbers[: len(cells)], numbers[len(cells) :], strict=True)
        numbers = [None if stop is None or start is None else round(stop - start, 6) for stop, start in pairs]
        own_units = own_units[: len(cells)]
    typical = statistics.median(
        [n for n, own in zip(numbers, own_units, strict=True) if n and n > 0 and own in ("", unit)] or [0]
    )
    if not unit:
        unit = "wh" if typical > 1000 else "kwh"
        if typical > 1000 * MOST_USUAL_KWH:
            raise InputError(f"a typical energy of {typical:g} is implausible; choose another column with --map energy")
        if 200 < typical <= 1000:
            raise InputError(
                f"the energy column names no unit, and a typical {typical:g} could be Wh or kWh; set --energy-unit"
            )
        note(f"Energy has no unit; a typical value of {typical:g} suggests {unit.replace('w', 'W')} (--energy-unit).")
    elif not given and typical and not 0.1 <= typical * KWH_IN[unit] <= MOST_USUAL_KWH:
        raise InputError(
            f"a typical record has {typical * KWH_IN[unit]:g} kWh, which is implausible; set --energy-unit"
        )
    return [None if n is None else n * KWH_IN[own or unit] for n, own in zip(numbers, own_units, strict=True)]


def read_durations_s(cells: Sequence[str], words: Sequence[str]) -> list[float | None]:
    """Parse durations written as h:mm[:ss], as "1h 20min", or as numbers in the unit that the column's name gives."""
    units = {
        "hours": 3600,
        "hour": 3600,
        "hrs": 3600,
        "h": 3600,
        "minutes": 60,
        "mins": 60,
        "min": 60,
        "seconds": 1,
        "sec": 1,
        "s": 1,
        "ms": 0.001,
    }
    unit_s = next((units[word] for word in words if word in units), None)
    numbers = read_numbers([part and part[0] for part in map(split_number, cells)], large=unit_s != 3600)
    if unit_s is None and any(numbers):
        raise InputError("the duration column names no unit; give --unit duration=hours, minutes or seconds")
    durations_s: list[float | None] = []
    for cell, number in zip(map(plain, cells), numbers, strict=True):
        if clock := re.fullmatch(r"(?:(\d{1,4})(?: days?,? |d |\.))?(\d{1,5}):(\d\d)(?::(\d\d)(?:\.\d+)?)?", cell):
            durations_s.append(
                sum(int(part or 0) * size for part, size in zip(clock.groups(), _SECONDS_IN.values(), strict=True))
            )
        elif re.fullmatch(r"(\d{1,6} ?[dhms][a-z]*,? ?)+", cell):
            durations_s.append(
                sum(int(count) * _SECONDS_IN[unit] for count, unit in re.findall(r"(\d+) ?([dhms])", cell))
            )
        else:
            durations_s.append(None if number is None or unit_s is None else number * unit_s)
    return durations_s
