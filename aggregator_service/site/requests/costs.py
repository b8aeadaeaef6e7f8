"""Adds up what each open request's energy costs, and what it would have cost at full power from its arrival."""

import math

from aggregator_service.protocol.units import MS_PER_HOUR
from aggregator_service.scheduling.cost_forecast import MAX_SLOTS
from aggregator_service.settings.site_settings import SiteSettings
from aggregator_service.site.requests.open_request import OpenRequest
from aggregator_service.storage.wall_clock import WallClock
from aggregator_service.tariffs.site_tariff import SiteTariff


class ChargeCosts:
    def __init__(self, settings: SiteSettings, tariff: SiteTariff, clock: WallClock) -> None:
        self._settings, self._tariff, self._clock = settings, tariff, clock
        self._price_per_kwh = 0.0  # what the devices pay at present, with the surplus at its export price
        self._surpluses_kw: dict[int, float] = {}  # in the latest slots

    def note_surplus(self, surplus_kw: float, now_ms: int) -> None:
        if (slot := self._slot(now_ms)) not in self._surpluses_kw:
            self._surpluses_kw = {past: kw for past, kw in self._surpluses_kw.items() if past > slot - MAX_SLOTS}
        self._surpluses_kw[slot] = surplus_kw

    def note_price(self, import_per_kwh: float, surplus_kw: float, devices_kw: float) -> None:
        self._price_per_kwh = self._blend(import_per_kwh, surplus_kw / devices_kw if devices_kw else 0)

    def add(self, entry: OpenRequest, added_wh: int, now_ms: int) -> None:
        if not self._tariff.settings.has_prices:
            return
        entry.cost, entry.cost_at_once = entry.cost or 0, entry.cost_at_once or 0
        if added_wh > 0:
            top_w, before_wh = max(entry.request.modes_w), entry.counted_wh - entry.delivered_before_wh
            then_ms = min(now_ms, entry.asked_ms + round(before_wh / top_w * MS_PER_HOUR / self._settings.speed))
            surplus_share = self._surpluses_kw.get(self._slot(then_ms), 0) * 1000 / top_w
            price_then = self._blend(self._tariff.prices.at(self._clock.date_s(then_ms)), surplus_share)
            entry.cost += added_wh / 1000 * self._price_per_kwh
            entry.cost_at_once += added_wh / 1000 * price_then

    def _blend(self, import_per_kwh: float, surplus_share: float) -> float:
        own = min(1, surplus_share)
        return own * self._tariff.settings.export_per_kwh + (1 - own) * import_per_kwh

    def _slot(self, at_ms: int) -> int:
        return math.floor(self._clock.date_s(at_ms) / self._settings.slot_s)
