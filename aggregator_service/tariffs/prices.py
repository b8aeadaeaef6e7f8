"""The price at any moment: the tariff's own part, and the feed's as far as it is known or can be guessed."""

import logging
import math
from bisect import bisect_right
from datetime import datetime
from operator import attrgetter
from zoneinfo import ZoneInfo

from msgspec.structs import replace

from aggregator_service.protocol.accounts import Price
from aggregator_service.settings.tariff import TariffSettings
from aggregator_service.settings.timetable import minute_of_day
from aggregator_service.storage.store import Store
from aggregator_service.tariffs.rates import DAY_S, FeedError, Rate, listed_rates

log = logging.getLogger(__name__)

KEPT_DAYS = 8  # before and after the present
MAX_RATES = 5000
GUESS_PREMIUM = 0.05  # added to a guessed price, so that an equal known price is preferred


class Prices:
    def __init__(self, tariff: TariffSettings, zone: str, store: Store) -> None:
        self.revision, self.fault = 0, ""
        self._tariff, self._zone, self._store = tariff, ZoneInfo(zone), store
        self._rates = store.read("prices", list[Rate]).get(tariff.feed.source, []) if tariff.feed else []
        self.has_feed = tariff.feed is not None
        edges = (minute_of_day("from", text) for period in tariff.periods for text in (period.start, period.end))
        self._period_step_s = 60 * math.gcd(15, *edges)

    def at(self, date_s: float) -> float:
        """What a bought kWh costs."""
        return self.price(date_s).bought

    def price(self, date_s: float) -> Price:
        """Return the prices at `date_s`.

        An unknown feed price is guessed from the same time on the latest known day. A guess is capped at
        `worth_per_kwh`, so that it never makes energy too expensive to buy.
        """
        tariff, spot = self._tariff, self._spot(date_s) if self.has_feed else 0
        if is_guess := spot is None:
            earlier = (self._spot(date_s - days * DAY_S) for days in range(1, KEPT_DAYS + 3))
            spot = next((spot for spot in earlier if spot is not None), self._rates[-1].per_kwh if self._rates else 0)
        assert spot is not None
        bought = tariff.price_at(
            datetime.fromtimestamp(date_s, self._zone), spot + is_guess * GUESS_PREMIUM * abs(spot)
        )
        if is_guess and tariff.worth_per_kwh is not None:
            bought = min(bought, tariff.worth_per_kwh)
        exported = tariff.export_per_kwh + (spot if tariff.export_at_feed_price else 0)
        return Price(date_s, bought, exported, tariff.driver_price_per_kwh, is_guess)

    def between(self, from_s: float, to_s: float) -> list[Price]:
        """The prices at `from_s`, and each change before `to_s`."""
        step_s, first = self._period_step_s, max(0, bisect_right(self._rates, from_s, key=attrgetter("start_s")) - 1)
        times_s: set[float] = {*range((int(from_s) // step_s + 1) * step_s, math.ceil(to_s), step_s)}
        for rate in self._rates[first : bisect_right(self._rates, to_s, key=attrgetter("start_s"))]:
            times_s.update(round(time_s, 3) for time_s in (rate.start_s, rate.end_s))
        prices = [self.price(from_s)]
        for time_s in sorted(time_s for time_s in times_s if from_s < time_s < to_s):
            if (price := replace(self.price(time_s + 0.001), from_s=time_s)) != replace(prices[-1], from_s=time_s):
                prices.append(price)
        return prices

    def known_s(self, date_s: float) -> float:
        """How far ahead the feed's prices reach; 0 if there is none for this moment."""
        return 0 if self._spot(date_s) is None else self._rates[-1].end_s - date_s

    def is_wanting(self, date_s: float) -> bool:
        """Whether the site has a price feed that has failed, or that has no price for this moment."""
        return bool(self._tariff.feed and (self.fault or not self.known_s(date_s)))

    def hear(self, payload: bytes, date_s: float) -> None:
        try:
            self.take(listed_rates(payload), date_s)
        except FeedError as error:
            self.fail(error)

    def take(self, rates: list[Rate], date_s: float) -> None:
        """Merge new prices into the known ones. If any is implausible, raise `FeedError` and keep the old prices."""
        feed = self._tariff.feed
        assert feed
        from_s, to_s = date_s - KEPT_DAYS * DAY_S, date_s + KEPT_DAYS * DAY_S
        new = {
            r.start_s: r._replace(per_kwh=r.per_kwh * feed.factor)
            for r in rates
            if r.end_s > from_s and r.start_s < to_s
        }
        for rate in new.values():
            if not abs(rate.per_kwh) <= feed.max_price_per_kwh:
                raise FeedError(f"{rate.per_kwh:g} a kWh exceeds `max_price_per_kwh`; check its unit, and `factor`")
            if rate.end_s <= rate.start_s:
                raise FeedError("a price ends before it starts")
        if len(new) > MAX_RATES:
            raise FeedError(f"it has {len(new)} prices within {KEPT_DAYS} days; the limit is {MAX_RATES}")
        first_s, last_s = min(new, default=to_s), max((rate.end_s for rate in new.values()), default=to_s)
        kept = [rate for rate in self._rates if rate.end_s > from_s and not first_s <= rate.start_s < last_s]
        self.fault = ""
        if (merged := sorted([*kept, *new.values()])[-MAX_RATES:]) != self._rates:
            self._rates, self.revision = merged, self.revision + 1
            self._store.put("prices", feed.source, merged, urgent=False)

    def fail(self, error: FeedError) -> None:
        if str(error) != self.fault and self._tariff.feed:
            log.warning("no prices from %s: %s", self._tariff.feed.kind, error)
        self.fault = str(error)

    def _spot(self, date_s: float) -> float | None:
        index = bisect_right(self._rates, date_s, key=attrgetter("start_s")) - 1
        return self._rates[index].per_kwh if index >= 0 and date_s < self._rates[index].end_s else None
