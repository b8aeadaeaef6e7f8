"""Drops accounts that have been kept for long enough, a little at a time so that no grant waits."""

import logging

from aggregator_service.accounts.months import Months
from aggregator_service.accounts.records import Records
from aggregator_service.storage.store import Store

log = logging.getLogger(__name__)

DIMMING_YEARS = 2
YEAR_S = 366 * 86_400
BATCH = 200


class Retention:
    def __init__(self, site: str, keep_years: int, months: Months, records: Records, store: Store) -> None:
        self.kept_from_s = store.read("kept_from", float).get("accounts")
        self._site, self._years, self._months, self._records, self._store = site, keep_years, months, records, store
        self._dimmings_from_s: float | None = None
        self._is_done = True

    def review(self) -> None:
        """Call at the start, and when a month begins."""
        if (oldest_s := self._oldest_kept_s(self._years)) and oldest_s > (self.kept_from_s or 0):
            first = self._months.at(oldest_s).name
            log.warning("%s: drops its accounts from before %s, since keep_years is %d", self._site, first, self._years)
            self.kept_from_s = oldest_s
            self._store.put("kept_from", "accounts", oldest_s)
            self._months.forget_before(oldest_s)
        self._dimmings_from_s = self._oldest_kept_s(DIMMING_YEARS) or (
            self.kept_from_s and self._months.present.from_s - DIMMING_YEARS * YEAR_S
        )
        self._is_done = not (self.kept_from_s or self._dimmings_from_s)

    def tick(self) -> None:
        if not self._is_done:
            kept_s, store = self.kept_from_s or 0, self._store
            self._is_done = not (
                self._records.drop_before(kept_s, BATCH)
                or store.drop_dated("quarter", round(1000 * (kept_s - YEAR_S / 12)), BATCH)  # a charge may reach back
                or store.drop_dated("dimming", round(1000 * (self._dimmings_from_s or 0)), BATCH)
            )

    def _oldest_kept_s(self, years: int) -> float | None:
        """The site must have run in that many years' months since, so that a clock that jumps ahead drops nothing."""
        starts_s = sorted(stored.month.from_s for stored in self._months.stored.values())
        if len(starts_s) <= 12 * years + 1:
            return None
        by_date = self._months.at(max(0, self._months.present.from_s - years * (YEAR_S - 86_400)))
        return min(starts_s[-12 * years - 1], by_date.from_s)
