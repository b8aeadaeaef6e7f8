"""Tests of how columns' cells relate to each other, for when their names are uninformative or ambiguous."""

import itertools
import statistics
from collections.abc import Iterable, Sequence

from aggregator_service.errors import InputError
from site_studies.importers import stamps
from site_studies.importers.amounts import read_durations_s
from site_studies.importers.column import Column

MOST = 0.9  # the share of the rows in which a relation must hold
LONGEST_USUAL_STAY_S = 5 * 86_400
MAX_NUMERIC_COLUMNS = 60
_READING = "meter|metro|value|reading|register|zahler.*|compteur|index|[km]?wh|energ.*"


def gaps_s(first: Column, second: Column) -> list[float | None]:
    """Return each row's seconds from `first` to `second`.

    The order of day and month is the one that parses more rows and, between equals, gives shorter gaps.
    """
    choices = [
        _differences(first.instants_s(month_first=month_first), second.instants_s(month_first=month_first))
        for month_first in (False, True)
    ]
    return min(choices, key=lambda gaps: (gaps.count(None), sum(abs(gap) for gap in _known(gaps))))


def is_same_instant(first: Column, second: Column) -> bool:
    """Whether two columns hold the same instants: they differ at most by a zone's offset and summer time."""
    gaps = _known(gaps_s(first, second))
    quarters = {round(gap / 900) for gap in gaps}
    is_offset = all(abs(gap - 900 * round(gap / 900)) < 61 for gap in gaps) and all(abs(q) <= 56 for q in quarters)
    kinds = {(stamp.offset_s, stamp.date and stamp.date.form) for c in (first, second) if (stamp := _first_stamp(c))}
    return bool(gaps) and is_offset and max(quarters) - min(quarters) in (0, 4) and (quarters == {0} or len(kinds) > 1)


def could_end(arrival: Column, later: Column) -> bool:
    gaps = _known(gaps_s(arrival, later))
    is_after = _mostly(gap >= 0 for gap in gaps) and 60 <= statistics.median(gaps) <= LONGEST_USUAL_STAY_S
    return is_after and (len(later.sample) < 3 or len(set(later.sample)) > 1) and not is_same_instant(arrival, later)


def brackets(first: Column, second: Column, duration: Column) -> bool:
    """Whether `duration` is the time between the two columns, in hours, minutes or seconds."""
    gaps = gaps_s(first, second)
    for unit in ("hours", "minutes", "seconds"):
        try:
            pairs = zip(gaps, read_durations_s(duration.rows, [unit]), strict=True)
        except InputError:
            continue
        if _mostly(abs(gap - length) <= 90 for gap, length in pairs if gap and length is not None):
            return True
    return False


def runs_with(times: Column, energy: Column) -> bool:
    """Whether `times` correlates with the energy, as a duration does and a time of day does not."""
    rows = zip(map(stamps.parse, times.rows), energy.numbers, strict=False)
    pairs = [(stamp.seconds or 0, kwh) for stamp, kwh in rows if stamp and kwh is not None]
    try:
        return len(pairs) >= 6 and statistics.correlation(*zip(*pairs, strict=True)) > 0.85
    except statistics.StatisticsError:
        return False


def meter_readings(columns: Sequence[Column]) -> list[tuple[Column, Column]]:
    """Find the pairs of columns that hold a meter's readings before and after a charge.

    They are recognised by name, or because one charge ends at the reading where another begins.
    """
    numeric = [c for c in columns if c.numbers and not (c.is_other_quantity or c.is_stated)][:MAX_NUMERIC_COLUMNS]
    pairs = []
    for start, stop in itertools.permutations(numeric, 2):
        rises = _known(_differences(start.numbers, stop.numbers))
        if not (_mostly(rise >= 0 for rise in rises) and any(rises)):
            continue
        is_named = start.merit("arrival") and stop.merit("departure") and start.says(_READING) and stop.says(_READING)
        starts, stops = set(_known(start.numbers)) - {0}, set(_known(stop.numbers))
        is_chained = len(starts & stops) >= max(3, len(rises) / 3) and len(starts) > 0.8 * len(rises)
        is_register = len(set(rises)) > 2 and statistics.median(starts or [0]) > 3 * statistics.median(rises)
        if (is_named or (is_chained and is_register)) and not (start.holds == stop.holds == "moments"):
            pairs.append((start, stop))
    return pairs


def is_difference(column: Column, start: Column, stop: Column) -> bool:
    if not column.numbers or column in (start, stop):
        return False
    pairs = [p for p in zip(column.numbers, _differences(start.numbers, stop.numbers), strict=True) if None not in p]
    return any(
        _mostly(abs(value * factor - rise) <= 0.02 * rise + 0.02 * factor for value, rise in pairs if value and rise)
        for factor in (1, 1000, 0.001)
    )


def _differences(first: Sequence[float | None], second: Sequence[float | None]) -> list[float | None]:
    return [None if a is None or b is None else b - a for a, b in zip(first, second, strict=True)]


def _known(values: Iterable[float | None]) -> list[float]:
    return [value for value in values if value is not None]


def _mostly(verdicts: Iterable[bool]) -> bool:
    found = list(verdicts)
    return bool(found) and sum(found) >= MOST * len(found)


def _first_stamp(column: Column) -> stamps.Stamp | None:
    return next(filter(None, map(stamps.parse, column.sample)), None)
