"""The site's journal: for each quarter of an hour, the prices that applied and the energy that was measured."""

import math
from collections import defaultdict
from collections.abc import Iterator
from typing import Literal

from msgspec.structs import replace

from aggregator_service.accounts.costs import other_wh
from aggregator_service.protocol.accounts import Line, Quarter
from aggregator_service.storage.store import Store
from aggregator_service.tariffs.prices import KEPT_DAYS, Prices

QUARTER_MS = 900_000
WHOLE = 0.95  # the share of a quarter from which it counts as wholly metered
BRIDGED = 4  # a gap in the readings is filled in from whole quarters at most this many away
MAX_CACHED = 10_000
MAX_SPREAD = 6000  # quarters, two months: a longer gap's energy is put into its last ones
CORRECTED = 96 * KEPT_DAYS  # the latest quarters, in which a guessed price gives way to the feed's when that comes


class Journal:
    """A stored quarter holds the energy of ended charges only. That of open ones is stored with each charge."""

    def __init__(
        self, store: Store, prices: Prices | None, speed: int, meter: Literal["", "all", "other"], date_s: float
    ) -> None:
        self.speed, self.step_ms, self.date_s = speed, round(QUARTER_MS / speed), date_s
        self.changed: set[int] = set()  # quarters whose energy has changed; the month's peak clears it
        self.revision = 0  # rises when the cost of energy that is already in the journal may have changed
        self._store, self._prices, self._meter = store, prices, meter
        self._cached: dict[int, Quarter] = {}
        self._open_wh: dict[int, float] = defaultdict(float)
        self._prices_revision: int | None = None
        self.present_ms = self.key_of(date_s)

    def key_of(self, date_s: float) -> int:
        return round(date_s * 1000) // self.step_ms * self.step_ms

    def tick(self, date_s: float, cap_w: int) -> None:
        self.date_s, key = date_s, self.key_of(date_s)
        if key != self.present_ms:
            self.changed.add(self.present_ms)
            self.present_ms, self.revision = key, self.revision + 1
            if len(self._cached) > MAX_CACHED:
                self._cached.clear()
        quarter = self.quarter(key)
        if quarter.cap_w is None or (quarter.cap_w != cap_w and 2 * date_s <= quarter.from_s + quarter.to_s):
            quarter.cap_w = cap_w
            self.save(key)
        if (revision := self._prices.revision if self._prices else 0) != self._prices_revision:
            self._prices_revision, self.revision = revision, self.revision + 1
            self._correct_guesses()
            self._follow_new_prices(quarter)

    def quarter(self, key: int) -> Quarter:
        """The quarter as it is stored, to be changed and saved. One that the site missed gets today's tariff."""
        if (quarter := self._cached.get(key)) is None:
            if (quarter := self._store.dated_at("quarter", key, Quarter)) is None:
                from_s, to_s = key / 1000, (key + self.step_ms) / 1000
                prices = self._prices.between(from_s, to_s) if self._prices else []
                quarter = Quarter(from_s, to_s, prices, meter=self._meter)
            self._cached[key] = quarter
        return quarter

    def save(self, key: int) -> None:
        self._store.put_dated("quarter", key, self.quarter(key))
        self.changed.add(key)

    def measured(self, key: int, stored: Quarter | None = None) -> Quarter:
        """The quarter with the open charges' energy, and with a short gap in the meter's readings bridged."""
        quarter = self._with_open_charges(key, stored or self.quarter(key))
        if not quarter.meter or quarter.metered >= WHOLE:
            return quarter
        if key == self.present_ms:  # it counts only up to now
            passed = (self.date_s - quarter.from_s) / (quarter.to_s - quarter.from_s)
            return replace(quarter, metered=1 if 0 < passed <= 2 * quarter.metered else 0)
        if not (near := [*self._nearest_whole(key, -1), *self._nearest_whole(key, 1)]):
            return quarter
        usual_wh = sum(wh / distance for distance, wh in near) / sum(1 / distance for distance, _ in near)
        gap_wh = (1 - quarter.metered) * (usual_wh + (quarter.devices_wh if quarter.meter == "all" else 0))
        return replace(quarter, bridged=1 - quarter.metered, bridged_wh=gap_wh)

    def _with_open_charges(self, key: int, quarter: Quarter) -> Quarter:
        open_wh = self._open_wh.get(key)
        return replace(quarter, devices_wh=quarter.devices_wh + open_wh) if open_wh else quarter

    def _nearest_whole(self, key: int, direction: int) -> list[tuple[int, float]]:
        """The distance and the other load of the nearest wholly metered quarter on one side, if there is one."""
        for distance in range(1, BRIDGED + 1):
            near_key = key + direction * distance * self.step_ms
            if near_key < self.present_ms and (near := self.quarter(near_key)).metered >= WHOLE:
                return [(distance, other_wh(self._with_open_charges(near_key, near)) or 0)]
        return []

    def between(self, from_s: float, to_s: float, count: int = -1) -> list[tuple[int, Quarter]]:
        """The measured quarters that begin in a span, newest first."""
        rows = self._store.dated("quarter", Quarter, range(math.ceil(from_s * 1000), math.ceil(to_s * 1000)), count)
        return [(key, self.measured(key, quarter)) for key, quarter in rows]

    def pieces(self, from_s: float, to_s: float) -> Iterator[tuple[int, int, float, float]]:
        """Cut a span at each quarter and each change of price: the quarter, the price's index, the start and the end.

        A span of no length is one piece.
        """
        last = self.key_of(max(from_s, to_s - 0.001))
        first = max(self.key_of(from_s), last - MAX_SPREAD * self.step_ms)
        for key in range(first, last + 1, self.step_ms):
            quarter = self.quarter(key)
            starts_s = [quarter.from_s, *(price.from_s for price in quarter.prices[1:]), quarter.to_s]
            for index in range(len(starts_s) - 1):
                start_s, end_s = max(from_s, starts_s[index]), min(to_s, starts_s[index + 1])
                if start_s < end_s or (from_s == to_s and starts_s[index] <= round(from_s, 3) < starts_s[index + 1]):
                    yield key, index, start_s, end_s

    def add_open(self, key: int, wh: float) -> None:
        if key not in self._open_wh:
            self.save(key)  # so that its prices are kept
        self._open_wh[key] += wh
        self.changed.add(key)

    def settle(self, lines: list[Line], sign: int = 1) -> None:
        """Move an ended charge's energy into the stored quarters, or with a sign of -1 back out of them."""
        for line in lines:
            quarter = self.quarter(key := line.quarter_ms)
            quarter.devices_wh = round(quarter.devices_wh + sign * line.wh, 3)
            self._open_wh[key] -= sign * line.wh
            if abs(self._open_wh[key]) < 1e-3:
                del self._open_wh[key]
            self.save(key)

    def _correct_guesses(self) -> None:
        if not (self._prices and self._prices.has_feed):
            return
        for key, stored in self.between((self.present_ms - CORRECTED * self.step_ms) / 1000, self.date_s + 0.001):
            if any(price.is_guess for price in stored.prices):
                quarter, known = self.quarter(key), map(self._prices.price, (p.from_s for p in stored.prices))
                pairs = zip(quarter.prices, known, strict=True)
                quarter.prices = [new if old.is_guess and not new.is_guess else old for old, new in pairs]
                self.save(key)

    def _follow_new_prices(self, quarter: Quarter) -> None:
        """New prices, or a new tariff after a restart, apply from now on."""
        if self._prices is None:
            return
        past = [price for price in quarter.prices if price.from_s <= self.date_s]
        ahead = self._prices.between(self.date_s, quarter.to_s)
        if past and replace(ahead[0], from_s=past[-1].from_s) == past[-1]:
            del ahead[0]
        quarter.prices = past + ahead
        self.save(self.present_ms)
