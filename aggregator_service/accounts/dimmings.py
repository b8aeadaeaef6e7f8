"""The log of outside limits on a site, each with the draw that was measured under it."""

from aggregator_service.accounts.journal import Journal
from aggregator_service.protocol.accounts import Dimming
from aggregator_service.storage.store import Store

SAME_LIMIT = 0.05  # a limit that moves by less than this share continues its row, which then has the lowest value
UNSEEN_S = 90  # a longer time between two looks means that the site was down


class Dimmings:
    def __init__(self, journal: Journal, store: Store) -> None:
        self._journal, self._store = journal, store
        self._row: Dimming | None = None
        self._first_limit_w = 0
        self._draw_w: int | None = None
        self._watt_s = 0.0

    def note(self, order: Dimming | None, draw_w: int | None) -> None:
        """`order` has the present time and the limit now in force; None if there is none. `draw_w` may be unknown."""
        date_s = self._journal.date_s
        if (row := self._row) and 0 <= date_s - row.to_s <= UNSEEN_S:
            self._extend(row, date_s)
        if not (row and order and row.to_s == date_s and self._continues(row, order)):
            row = self._row = order
            self._first_limit_w, self._watt_s = order.limit_w if order else 0, 0
        self._draw_w = draw_w
        if row and order:
            row.limit_w, row.last_w = min(row.limit_w, order.limit_w), draw_w
            if draw_w is not None:
                row.first_w = draw_w if row.first_w is None else row.first_w
                row.highest_w = max(draw_w, row.highest_w or 0)
            self._save(row)

    def _extend(self, row: Dimming, date_s: float) -> None:
        seconds, row.to_s = date_s - row.to_s, date_s
        if self._draw_w is None:
            row.unmeasured_s = round(row.unmeasured_s + seconds, 3)
        else:
            self._watt_s += self._draw_w * seconds
            row.over_s = round(row.over_s + seconds * (self._draw_w > row.limit_w), 3)
        if (measured_s := row.to_s - row.from_s - row.unmeasured_s) > 0.001:
            row.mean_w = round(self._watt_s / measured_s)
        self._save(row)

    def _continues(self, row: Dimming, order: Dimming) -> bool:
        is_alike = abs(order.limit_w - self._first_limit_w) <= SAME_LIMIT * self._first_limit_w
        return (
            is_alike
            and order.is_silent == row.is_silent
            and self._journal.key_of(row.from_s) == self._journal.present_ms
        )

    def _save(self, row: Dimming) -> None:
        self._store.put_dated("dimming", round(1000 * row.from_s), row)
