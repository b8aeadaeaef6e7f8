"""The prices, peak and other load that a running site's plan counts with, from its tariff, its meter and its past."""

import math
from datetime import datetime
from typing import Any, Protocol

import numpy as np

from aggregator_service.accounts.months import Months
from aggregator_service.protocol.accounts import Price
from aggregator_service.protocol.units import MS_PER_HOUR
from aggregator_service.scheduling.cost_forecast import CostForecast, Series, TariffTerms
from aggregator_service.scheduling.history.site_history import SiteHistory
from aggregator_service.settings.site_settings import SiteSettings
from aggregator_service.site.replanning import Replanning
from aggregator_service.site.site_clock import SiteClock
from aggregator_service.storage.store import Store
from aggregator_service.storage.wall_clock import WallClock
from aggregator_service.supply.available import Supply
from aggregator_service.tariffs.demand import peak_terms
from aggregator_service.tariffs.site_tariff import SiteTariff

MARGIN_MS = 600_000  # charging is planned to end this long before a deadline, since real cars start late and taper
SAMPLE_MS = 5000
SMOOTH_MS = 20_000  # the other load is averaged over this, so that a meter's noise moves no mode
NEWS_KW = 0.5  # a change of the smoothed other load that is worth a plan, at most once in `NEWS_MS`
NEWS_MS = 30_000
PRICE_STEP_S = 900  # prices change on the quarter of an hour


class Forecaster(Protocol):
    history: SiteHistory

    def update(self, supply: Supply, replanning: Replanning, now_ms: int) -> None:
        """Asks for a new plan if the forecast has changed."""

    def forecast(self, now_ms: int) -> CostForecast: ...


class TariffForecaster:
    def __init__(
        self, settings: SiteSettings, tariff: SiteTariff, months: Months, store: Store, clock: WallClock
    ) -> None:
        self._settings, self._tariff, self._months, self._store, self._clock = settings, tariff, months, store, clock
        hours = settings.slot_ms / MS_PER_HOUR
        stored = store.read("experience", dict[str, Any]).get(str(settings.slot_ms), {})
        self._stored, self._site_clock = stored, SiteClock(settings, clock)
        self.history = SiteHistory(hours, usual_other_kw=stored.get("usual_other_kw"))
        self._other_kw = self._planned_other_kw = 0.0
        self._sampled_ms, self._news_ms = -math.inf, -math.inf
        self._slot_prices: dict[int, Price] = {}
        self._noted_slot: int | None = None
        self._priced: tuple[tuple[float, int], Series] | None = None  # import and export, after their step and revision

    def _slot(self, now_ms: int) -> float:
        return self._clock.date_s(now_ms) / self._settings.slot_s

    def update(self, supply: Supply, replanning: Replanning, now_ms: int) -> None:
        has_new_prices = not self._priced or self._priced[0] != self._price_key(now_ms)
        if now_ms - self._sampled_ms < SAMPLE_MS and not has_new_prices:
            return
        self._sample(supply.net_other_w(now_ms) / 1000, now_ms)
        if self._has_other_load_moved(now_ms):
            self._planned_other_kw, self._news_ms = self._other_kw, now_ms
            replanning.ask("the other load has changed", is_minor=True)
        if has_new_prices:
            replanning.ask("the prices have changed")

    def forecast(self, now_ms: int) -> CostForecast:
        tariff, (prices, export) = self._tariff, self._prices(now_ms)
        peak_kw, charge_per_kw = self._peak_terms(now_ms)
        terms = TariffTerms(
            price_per_kwh=prices,
            export_per_kwh=export,
            demand_charge_per_kw=charge_per_kw,
            billed_slots=(self._months.present.to_s - self._clock.date_s(now_ms)) / self._settings.slot_s,
            worth_per_kwh=tariff.settings.worth_per_kwh,
            margin_slots=MARGIN_MS / self._settings.slot_ms,
            known_slots=tariff.prices.known_s(self._clock.date_s(now_ms)) / self._settings.slot_s
            if tariff.settings.feed
            else math.inf,
        )
        return self.history.forecast(self._slot(now_ms), self._site_clock.hour(now_ms), self._other_kw, peak_kw, terms)

    def _peak_terms(self, now_ms: int) -> tuple[float, float]:
        peaks = self._months.peaks
        today = peaks.by_day.get(datetime.fromtimestamp(self._clock.date_s(now_ms), self._months.zone).day)
        return peak_terms(self._tariff.settings, [peak.kw for peak in peaks.highest()], today.kw if today else 0)

    def _sample(self, other_kw: float, now_ms: int) -> None:
        """Add to the smoothed other load and, once a slot, to the history."""
        since_ms, self._sampled_ms = now_ms - self._sampled_ms, now_ms
        self._other_kw += (other_kw - self._other_kw) * min(1, since_ms * self._settings.speed / SMOOTH_MS)
        if (slot := math.floor(self._slot(now_ms))) != self._noted_slot:
            if self._settings.meters and self._noted_slot is not None:
                self.history.other_load.note(slot, self._other_kw)
                self._stored["usual_other_kw"] = self.history.other_load.stored_kw()
                self._store.put("experience", str(self._settings.slot_ms), self._stored, urgent=False)
            self._noted_slot = slot

    def _has_other_load_moved(self, now_ms: int) -> bool:
        """The other load bears on costs only where there is a surplus or a demand charge."""
        if abs(self._other_kw - self._planned_other_kw) <= NEWS_KW or now_ms - self._news_ms < NEWS_MS:
            return False
        return min(self._other_kw, self._planned_other_kw) < 0 or self._peak_terms(now_ms)[1] != 0

    def _price_key(self, now_ms: int) -> tuple[float, int]:
        return self._clock.date_s(now_ms) // min(PRICE_STEP_S, self._settings.slot_s), self._tariff.prices.revision

    def _prices(self, now_ms: int) -> Series:
        if self._priced is None or self._priced[0] != self._price_key(now_ms):
            first, prices, slot_s = math.floor(self._slot(now_ms)), self._tariff.prices, self._settings.slot_s
            known = self._slot_prices if self._priced and self._priced[0][1] == prices.revision else {}
            later = range(first + 1, first + self.history.slots)
            self._slot_prices = {n: known[n] if n in known else prices.price((n + 0.5) * slot_s) for n in later}
            ahead = [prices.price(self._clock.date_s(now_ms)), *self._slot_prices.values()]
            series = np.array([[price.bought for price in ahead], [price.exported for price in ahead]], float)
            self._priced = self._price_key(now_ms), series
        return self._priced[1]
