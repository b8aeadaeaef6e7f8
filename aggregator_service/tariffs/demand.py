"""The peak that a month is billed for, measured as a utility does: the mean import in each window of the clock."""

import statistics
from datetime import datetime, timedelta
from zoneinfo import ZoneInfo

from msgspec import Struct

from aggregator_service.settings.tariff import TariffSettings
from aggregator_service.storage.store import Store

STEP_MARGIN = 0.97  # the share of a step's limit that is used, since one watt over it costs the whole next step


class _Month(Struct):
    name: str = ""
    peaks_kw: dict[int, float] = {}  # for each day
    day: int = 0  # the day of the month of the open window
    window: int = 0
    window_kwh: float = 0


class Demand:
    def __init__(self, tariff: TariffSettings, zone: str, store: Store) -> None:
        self._tariff, self._zone, self._store = tariff, ZoneInfo(zone), store
        self._month = store.read("demand", _Month).get(str(tariff.demand_minutes), _Month())

    def add(self, import_kw: float, seconds: float, date_s: float) -> None:
        """Record an import of `import_kw` that lasts for `seconds` from `date_s`."""
        local, month, minutes = datetime.fromtimestamp(date_s, self._zone), self._month, self._tariff.demand_minutes
        window = int(date_s + (local.utcoffset() or timedelta()).total_seconds() % 3600) // (60 * minutes)
        if window != month.window:
            month.peaks_kw[month.day] = max(month.peaks_kw.get(month.day, 0), month.window_kwh * 60 / minutes)
            month.day, month.window, month.window_kwh = local.day, window, 0
        if month.name != f"{local:%Y-%m}":
            month.name, month.peaks_kw = f"{local:%Y-%m}", {}
        month.window_kwh += max(0, import_kw) * seconds / 3600
        self._store.put("demand", str(minutes), month, urgent=False)

    @property
    def billed_kw(self) -> float:
        return statistics.fmean(self._highest_kw())

    def terms(self) -> tuple[float, float]:
        """The import that adds nothing to the bill, and what each kW above that costs."""
        tariff, highest_kw, steps = self._tariff, self._highest_kw(), self._tariff.demand_steps
        free_kw = max(highest_kw[-1], self._month.peaks_kw.get(self._month.day, 0))
        if not steps:
            return free_kw, tariff.demand_charge_per_kw
        above = [step for step in steps if step.up_to_kw >= self.billed_kw]
        if len(above) < 2:
            return free_kw, 0
        step, following = above[:2]
        limit_kw = STEP_MARGIN * step.up_to_kw
        free_kw = max(free_kw, min(limit_kw, tariff.demand_days * limit_kw - sum(highest_kw[:-1])))
        return free_kw, (following.price - step.price) / (following.up_to_kw - step.up_to_kw)

    def left_s(self, date_s: float) -> float:
        """Return the seconds until the month ends."""
        local = datetime.fromtimestamp(date_s, self._zone)
        return datetime(local.year + local.month // 12, local.month % 12 + 1, 1, tzinfo=self._zone).timestamp() - date_s

    def _highest_kw(self) -> list[float]:
        days = self._tariff.demand_days
        return sorted([*self._month.peaks_kw.values(), *[0.0] * days], reverse=True)[:days]
