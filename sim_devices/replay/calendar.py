"""A scenario's slots as dates, and a value for each slot as periods of the week where it repeats."""

import itertools
from collections import Counter, defaultdict
from collections.abc import Sequence
from datetime import UTC, datetime

from aggregator_service.settings.timetable import DAYS
from sim_devices.scenarios.scenario import Scenario

USUAL_START = "2024-01-01"  # a Monday
MAX_PERIODS = 200
DAY_MINUTES = 1440

WeeklyPeriod = tuple[str, str, list[str], float]  # from, to, days, value


def start_s(scenario: Scenario) -> float:
    """The date of boundary 0. The installation runs in UTC, on the scenario's local clock times."""
    return datetime.fromisoformat(scenario.start or USUAL_START).replace(tzinfo=UTC).timestamp()


def weekly_periods(scenario: Scenario, values: Sequence[float]) -> tuple[float, list[WeeklyPeriod]] | None:
    """The commonest value and the periods with others, if the values repeat each day or week; otherwise None."""
    minutes, start = scenario.slot_minutes, datetime.fromtimestamp(start_s(scenario), UTC)
    first_minute = (start.weekday() * 24 + start.hour) * 60 + start.minute
    if minutes % 1 or DAY_MINUTES % minutes or first_minute % minutes or start.second:
        return None
    day_slots, first = round(DAY_MINUTES / minutes), round(first_minute / minutes)
    cycle = next((n for n in (day_slots, 7 * day_slots) if len(values) > n and values[n:] == values[:-n]), None)
    if cycle is None:
        return None
    usual, days_of = Counter(values).most_common(1)[0][0], defaultdict[tuple[int, int, float], list[str]](list)
    for day, name in enumerate(DAYS):
        slot = 0
        for value, run in itertools.groupby(values[(day * day_slots + n - first) % cycle] for n in range(day_slots)):
            begins, slot = slot, slot + len(list(run))
            if value != usual:
                days_of[round(begins * minutes), round(slot * minutes), value].append(name)
    periods = [(_clock(begins), _clock(ends), days, value) for (begins, ends, value), days in days_of.items()]
    return (usual, periods) if len(periods) <= MAX_PERIODS else None


def _clock(minute: int) -> str:
    return f"{minute // 60:02}:{minute % 60:02}"
