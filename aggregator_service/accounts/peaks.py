"""The peak that a month is billed for, measured as a utility does: the mean import in each window of the clock."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from datetime import datetime, timedelta
from typing import NamedTuple
from zoneinfo import ZoneInfo

from aggregator_service.protocol.accounts import Month, Quarter


class Peak(NamedTuple):
    kw: float
    window_s: tuple[float, float] | None  # None for a peak from before the journal


class DayPeaks:
    """The highest window of each day of a month. A day goes by its number in the calendar month."""

    def __init__(self, month: Month, zone: ZoneInfo, earlier_kw: Mapping[int, float] | None = None) -> None:
        """`earlier_kw` has days' peaks from before the journal."""
        self._month, self._zone, self._earlier_kw = month, zone, earlier_kw or {}
        self._quarters_wh: dict[tuple[float, float], dict[float, float]] = defaultdict(dict)  # of each window
        self._windows_kw: dict[int, dict[tuple[float, float], float]] = defaultdict(dict)  # of each day
        self._peaks: dict[int, Peak] = {day: Peak(kw, None) for day, kw in self._earlier_kw.items()}
        self._changed_days: set[int] = set()

    def set(self, quarter: Quarter, energy_wh: float | None) -> None:
        """A quarter may be set again. One that is unknown adds nothing to its window."""
        local, minutes = datetime.fromtimestamp(quarter.from_s, self._zone), self._month.demand_minutes
        from_ms, length_ms = round(1000 * quarter.from_s), round(1000 * (quarter.to_s - quarter.from_s)) * minutes // 15
        from_ms -= (from_ms + 1000 * round((local.utcoffset() or timedelta()).total_seconds() % 3600)) % length_ms
        window = (from_ms / 1000, (from_ms + length_ms) / 1000)
        (quarters_wh := self._quarters_wh[window])[quarter.from_s] = max(0, energy_wh or 0)
        self._windows_kw[local.day][window] = sum(quarters_wh.values()) / 1000 * 60 / minutes
        self._changed_days.add(local.day)

    @property
    def by_day(self) -> dict[int, Peak]:
        while self._changed_days:
            windows_kw = self._windows_kw[day := self._changed_days.pop()]
            window, earlier_kw = max(windows_kw, key=windows_kw.__getitem__), self._earlier_kw.get(day, 0)
            self._peaks[day] = (
                Peak(windows_kw[window], window) if windows_kw[window] > earlier_kw else Peak(earlier_kw, None)
            )
        return self._peaks

    def highest(self) -> list[Peak]:
        """The peaks whose mean is billed, highest first. A day that has not come counts as 0."""
        days = self._month.demand_days
        return sorted([*self.by_day.values(), *[Peak(0, None)] * days], key=lambda peak: -peak.kw)[:days]

    @property
    def mean_kw(self) -> float:
        return sum(peak.kw for peak in self.highest()) / self._month.demand_days


def day_peaks(
    month: Month,
    quarters: Iterable[Quarter],
    zone: ZoneInfo,
    energy_wh: Callable[[Quarter], float | None],
    earlier_kw: Mapping[int, float] | None = None,
) -> DayPeaks:
    peaks = DayPeaks(month, zone, earlier_kw)
    for quarter in quarters:
        peaks.set(quarter, energy_wh(quarter))
    return peaks


def mean_peak_kw(
    month: Month, quarters: Iterable[Quarter], zone: ZoneInfo, energy_wh: Callable[[Quarter], float | None]
) -> float:
    return day_peaks(month, quarters, zone, energy_wh).mean_kw


def demand_charge(month: Month, peak_kw: float) -> float:
    billed_kw, steps = max(peak_kw, month.least_peak_kw), month.demand_steps
    if not steps:
        return month.demand_charge_per_kw * billed_kw
    return next((price for up_to_kw, price in steps if billed_kw <= up_to_kw), steps[-1][1])
