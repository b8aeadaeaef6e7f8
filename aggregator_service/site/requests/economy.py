"""A live site's money: its prices and its peak, and what it learns of its cars and its other load."""

import math

import numpy as np

from aggregator_service.protocol.messages import StatedRequest
from aggregator_service.protocol.units import MS_PER_HOUR
from aggregator_service.scheduling.cost_forecast import MAX_SLOTS, CostForecast, Series, TariffTerms, horizon_slots
from aggregator_service.scheduling.lookahead.site_history import SiteHistory
from aggregator_service.scheduling.model import Arrival
from aggregator_service.settings.site_settings import SiteSettings
from aggregator_service.settings.tariff import TariffSettings
from aggregator_service.site.requests.habits import Habits, Visit
from aggregator_service.site.requests.open_request import OpenRequest
from aggregator_service.storage.store import Store
from aggregator_service.storage.wall_clock import WallClock
from aggregator_service.tariffs.demand import Demand
from aggregator_service.tariffs.prices import Prices

LOOK_MS = 5000
MARGIN_MS = 600_000  # before a deadline, since real cars start late and taper
SMOOTH_MS = 300_000  # so that a cloud or a kettle moves no mode
NEWS_KW = 0.5  # a change of the smoothed other load that is worth a plan, at most once in `NEWS_MS`
NEWS_MS = 60_000
PRICE_STEP_S = 900  # prices change on the quarter of an hour


class Economy:
    def __init__(self, settings: SiteSettings, tariff: TariffSettings, store: Store, clock: WallClock) -> None:
        self.prices, self.demand = Prices(tariff, settings.timezone, store), Demand(tariff, settings.timezone, store)
        self._device_price_per_kwh = 0.0  # at present, with the surplus at its export price
        self._surpluses_kw: dict[int, float] = {}  # in the latest slots
        self._habits = Habits(store)
        self._settings, self._tariff, self._store, self._clock = settings, tariff, store, clock
        self._slot_s, hours = settings.slot_ms / settings.speed / 1000, settings.slot_ms / MS_PER_HOUR
        self._experience = store.read("experience", SiteHistory).get(
            str(settings.slot_ms), SiteHistory(slot_hours=hours)
        )
        self._other_kw = self._planned_other_kw = self._import_kw = 0.0
        self._looked_ms, self._news_ms = -math.inf, -math.inf
        self._noted_slot: int | None = None
        self._priced: tuple[tuple[float, int], Series] | None = None  # for which step and revision; the prices
        self._scripted: TariffTerms | None = None

    def script(self, terms: TariffTerms, others_kw: dict[int, float], peak_kw: float) -> None:
        """What a replay tells in place of the tariff and the meter. The last of `others_kw` is the present slot's."""
        self._scripted = terms
        for slot, self._other_kw in others_kw.items():
            self._experience.note_other(slot, self._other_kw)
        self._experience.note_import(peak_kw)

    def is_due(self, now_ms: int) -> bool:
        return self._scripted is None and (
            now_ms - self._looked_ms >= LOOK_MS or not self._priced or self._priced[0] != self._price_key(now_ms)
        )

    def look(self, other_kw: float, devices_kw: float, now_ms: int) -> bool:
        """Returns whether the plan should change."""
        date_s, since_ms = self._clock.date_s(now_ms), now_ms - self._looked_ms
        if since_ms <= SMOOTH_MS:
            self.demand.add(self._import_kw, since_ms / 1000, date_s - since_ms / 1000)
        self._other_kw += (other_kw - self._other_kw) * min(1, since_ms * self._settings.speed / SMOOTH_MS)
        self._looked_ms, self._import_kw = now_ms, other_kw + devices_kw
        if (slot := math.floor(self._slot(now_ms))) != self._noted_slot:
            if self._settings.meters and self._noted_slot is not None:
                self._experience.note_other(slot, self._other_kw)
            self._noted_slot = slot
            self._surpluses_kw = {past: kw for past, kw in self._surpluses_kw.items() if past > slot - MAX_SLOTS}
            self._store.put("experience", str(self._settings.slot_ms), self._experience, urgent=False)
        self._surpluses_kw[slot] = max(0, -self._other_kw)
        before, prices = self._priced, self._prices(now_ms)
        own = min(1, max(0, -other_kw) / devices_kw) if devices_kw else 0
        self._device_price_per_kwh = own * self._tariff.export_per_kwh + (1 - own) * float(prices[0])
        matters = min(self._other_kw, self._planned_other_kw) < 0 or self.demand.terms()[1]
        if matters and abs(self._other_kw - self._planned_other_kw) > NEWS_KW and now_ms - self._news_ms >= NEWS_MS:
            self._planned_other_kw, self._news_ms = self._other_kw, now_ms
            return True
        return self._priced is not before

    def note_arrival(self, due_ms: float, remaining_wh: int, now_ms: int) -> None:
        self._experience.note_arrival(Arrival(self._slot(now_ms), due_ms / self._settings.slot_ms, remaining_wh / 1000))

    def note_end(self, entry: OpenRequest, taken_wh: float, now_ms: int, *, is_full: bool) -> None:
        """Only what was stated, or taken from a habit, can turn out otherwise."""
        if entry.tag and entry.assumed_energy and taken_wh:
            visit = Visit(self._clock.date_s(entry.asked_ms), (now_ms - entry.asked_ms) / 1000, round(taken_wh))
            if entry.assumed_deadline and (habit := self._habits.of(entry.tag, visit.asked_s)):
                self._experience.note_end(visit.stayed_s / max(1, habit.ready_s), 0, entry.tag, is_full=False)
            self._habits.note(entry.tag, visit)
        if not (entry.assumed_deadline or entry.assumed_energy) and entry.deadline_ms > entry.asked_ms:
            stayed = (now_ms - entry.asked_ms) / (entry.deadline_ms - entry.asked_ms)
            self._experience.note_end(stayed, taken_wh / entry.request.energy_wh, entry.tag, is_full=is_full)

    def usual(self, stated: StatedRequest, entry: OpenRequest | None, now_ms: int) -> tuple[int | None, int | None]:
        """Its driver's usual energy, and the time left until the car should be ready, as far as these are known."""
        if not stated.tag or (stated.energy_wh and stated.due_ms is not None):
            return None, None
        asked_ms = entry.asked_ms if entry else now_ms
        if (habit := self._habits.of(stated.tag, self._clock.date_s(asked_ms))) is None:
            return None, None
        due_ms = round((asked_ms + 1000 * habit.ready_s - now_ms) * self._settings.speed)
        return habit.energy_wh, due_ms if due_ms > MARGIN_MS else None

    def bill(self, entry: OpenRequest, added_wh: int, now_ms: int) -> None:
        """Add to its cost, and to what it would have cost at its top mode from its arrival."""
        if not self._tariff.has_prices:
            return
        entry.cost, entry.cost_at_once = entry.cost or 0, entry.cost_at_once or 0
        if added_wh > 0:
            top_w, before_wh = max(entry.request.modes_w), entry.counted_wh - entry.delivered_before_wh
            then_ms = min(now_ms, entry.asked_ms + round(before_wh / top_w * MS_PER_HOUR / self._settings.speed))
            own = min(1, self._surpluses_kw.get(math.floor(self._slot(then_ms)), 0) * 1000 / top_w)
            price_then = own * self._tariff.export_per_kwh + (1 - own) * self.prices.at(self._clock.date_s(then_ms))
            entry.cost += added_wh / 1000 * self._device_price_per_kwh
            entry.cost_at_once += added_wh / 1000 * price_then

    def prospects(self, now_ms: int) -> CostForecast:
        if (terms := self._scripted) is None:
            self._experience.peak_kw, charge_per_kw = self.demand.terms()
            terms = TariffTerms(
                price_per_kwh=(prices := self._prices(now_ms)),
                export_per_kwh=np.full(len(prices), float(self._tariff.export_per_kwh)),
                demand_charge_per_kw=charge_per_kw,
                billed_slots=self.demand.left_s(self._clock.date_s(now_ms)) / self._slot_s,
                worth_per_kwh=self._tariff.worth_per_kwh,
                margin_slots=MARGIN_MS / self._settings.slot_ms,
            )
        return self._experience.prospects(self._slot(now_ms), self._other_kw, terms)

    def _slot(self, now_ms: int) -> float:
        return now_ms / self._settings.slot_ms if self._scripted else self._clock.date_s(now_ms) / self._slot_s

    def _price_key(self, now_ms: int) -> tuple[float, int]:
        return self._clock.date_s(now_ms) // min(PRICE_STEP_S, self._slot_s), self.prices.revision

    def _prices(self, now_ms: int) -> Series:
        if self._priced is None or self._priced[0] != self._price_key(now_ms):
            first, slots = math.floor(self._slot(now_ms)), horizon_slots(self._experience.slot_hours)
            dates_s = [self._clock.date_s(now_ms), *((first + ahead + 0.5) * self._slot_s for ahead in range(1, slots))]
            self._priced = self._price_key(now_ms), np.array([self.prices.at(date_s) for date_s in dates_s])
        return self._priced[1]
