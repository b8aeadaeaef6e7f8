"""A site's billing periods. Each keeps the dates and the demand charge's terms that applied in it."""

import calendar
from datetime import datetime
from zoneinfo import ZoneInfo

from msgspec import Struct
from msgspec.structs import asdict, replace

from aggregator_service.accounts.costs import import_wh
from aggregator_service.accounts.journal import Journal
from aggregator_service.accounts.peaks import DayPeaks, day_peaks, demand_charge
from aggregator_service.protocol.accounts import Month, Quarter
from aggregator_service.settings.tariff import TariffSettings
from aggregator_service.storage.store import Store


class _Stored(Struct):
    month: Month  # without its figures, which follow from the journal
    earlier_kw: dict[int, float] = {}  # the days' peaks from before the journal


class _ReleasedPeaks(Struct):
    """As a release without a journal stored the present month."""

    name: str = ""
    peaks_kw: dict[int, float] = {}
    day: int = 0
    window_kwh: float = 0


class Months:
    def __init__(self, tariff: TariffSettings, zone: ZoneInfo, journal: Journal, store: Store) -> None:
        self._tariff, self.zone, self._journal, self._store = tariff, zone, journal, store
        self.stored = store.read("month", _Stored)
        self._take_over_released_peaks()
        present = self.at(journal.date_s)
        if _shifted(present.name, 1) not in self.stored:  # a new billing day moves the end of the present month only
            present = replace(present, to_s=max(journal.present_ms / 1000, self._start_s(_shifted(present.name, 1))))
        self._keep(self._with_terms(present))
        self._open_present()

    def tick(self) -> bool:
        """Bring the present month's peaks up to date. Returns whether a new month has begun."""
        journal = self._journal
        if is_new := not self.present.from_s <= journal.date_s < self.present.to_s:
            self._open_present()
        for key in journal.changed:
            if self.present.from_s <= key / 1000 < self.present.to_s and key < journal.present_ms:
                self.peaks.set(quarter := journal.measured(key), import_wh(quarter))
        journal.changed.clear()
        return is_new

    def at(self, date_s: float) -> Month:
        name = f"{datetime.fromtimestamp(date_s, self.zone):%Y-%m}"
        months = [self.named(_shifted(name, step)) for step in (0, -1, 1, -2)]
        return next((month for month in months if month.from_s <= date_s < month.to_s), months[0])

    def named(self, name: str) -> Month:
        """A month in which the site never ran has dates, and no terms."""
        if name in self.stored:
            return self.stored[name].month
        before, after = (self.stored.get(_shifted(name, step)) for step in (-1, 1))
        return Month(
            name=name,
            from_s=before.month.to_s if before else self._start_s(name),
            to_s=after.month.from_s if after else self._start_s(_shifted(name, 1)),
            currency=self._tariff.currency,
        )

    def with_figures(self, name: str) -> Month:
        month, quarters = self.named(name), self._past_quarters(self.named(name))
        earlier_kw = self.stored[name].earlier_kw if name in self.stored else {}
        peaks = day_peaks(month, quarters, self.zone, import_wh, earlier_kw)
        charge, without = (
            demand_charge(month, peaks.mean_kw),
            day_peaks(month, quarters, self.zone, _alone_wh, earlier_kw),
        )
        return replace(
            month,
            is_closed=month.to_s <= self._journal.date_s,
            peak_w=round(1000 * peaks.mean_kw),
            billed_peak_w=round(1000 * max(peaks.mean_kw, month.least_peak_kw)),
            demand_charge=round(charge, 4),
            added_demand_charge=round(max(0, charge - demand_charge(month, without.mean_kw)), 4),
            peak_windows_s=[peak.window_s for peak in peaks.highest() if peak.window_s],
            unmetered_quarters=self._count_unmetered(month, quarters),
        )

    def forget_before(self, date_s: float) -> None:
        for name in [name for name, stored in self.stored.items() if stored.month.to_s <= date_s]:
            del self.stored[name]
            self._store.put("month", name, None)

    def _open_present(self) -> None:
        self.present = self.at(self._journal.date_s)
        if self.present.name not in self.stored:
            self._keep(self._with_terms(self.present))
        stored = self.stored[self.present.name]
        self.present, quarters = stored.month, self._past_quarters(stored.month)
        self.peaks: DayPeaks = day_peaks(stored.month, quarters, self.zone, import_wh, stored.earlier_kw)

    def _past_quarters(self, month: Month) -> list[Quarter]:
        journal = self._journal
        return [quarter for _, quarter in journal.between(month.from_s, min(month.to_s, journal.present_ms / 1000))]

    def _count_unmetered(self, month: Month, quarters: list[Quarter]) -> int:
        """A site's first month counts from the first whole quarter in which it ran."""
        if not any(quarter.meter for quarter in quarters):
            return 0
        is_first = min(self.stored) == month.name
        from_s, to_s = quarters[-1].to_s if is_first else month.from_s, min(month.to_s, self._journal.present_ms / 1000)
        metered_s = sum(q.to_s - q.from_s for q in quarters if q.from_s >= from_s and import_wh(q) is not None)
        return round(1000 * (to_s - from_s - metered_s) / self._journal.step_ms)

    def _keep(self, month: Month, earlier_kw: dict[int, float] | None = None) -> None:
        known = self.stored.get(month.name)
        self.stored[month.name] = _Stored(month, earlier_kw or (known.earlier_kw if known else {}))
        self._store.put("month", month.name, self.stored[month.name], urgent=False)

    def _with_terms(self, month: Month) -> Month:
        tariff = self._tariff
        terms = {name: value for name, value in asdict(tariff).items() if name in Month.__struct_fields__}
        return replace(month, **terms | {"demand_steps": [(step.up_to_kw, step.price) for step in tariff.demand_steps]})

    def _start_s(self, name: str) -> float:
        """A billing day that the month lacks is its last day."""
        year, number = map(int, name.split("-"))
        day = min(self._tariff.billing_day, calendar.monthrange(year, number)[1])
        return datetime(year, number, day, tzinfo=self.zone).timestamp()

    def _take_over_released_peaks(self) -> None:
        for minutes, old in self._store.read("demand", _ReleasedPeaks).items():
            if old.name and minutes == str(self._tariff.demand_minutes):
                latest_kw = max(old.peaks_kw.get(old.day, 0), old.window_kwh * 60 / int(minutes))
                self._keep(self._with_terms(self.named(old.name)), old.peaks_kw | {old.day: latest_kw})
            self._store.put("demand", minutes, None, urgent=False)


def _alone_wh(quarter: Quarter) -> float | None:
    """The import without the devices."""
    return None if (wh := import_wh(quarter)) is None else wh - quarter.devices_wh


def _shifted(name: str, months: int) -> str:
    year, number = divmod(int(name[:4]) * 12 + int(name[5:]) - 1 + months, 12)
    return f"{year:04}-{number + 1:02}"
