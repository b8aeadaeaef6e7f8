"""The plan as people see it: the load ahead, when each device will charge, and what that will cost."""

import numpy as np

from aggregator_service.protocol.messages import SitePlan
from aggregator_service.scheduling.cost_forecast import Series, horizon_slots
from aggregator_service.scheduling.model import TOLERANCE_KWH, Plan, Snapshot


class PublishedPlan:
    def __init__(
        self, site: Snapshot, plan: Plan, booked_kwh: Series | None, finish_slots: Series, uptakes: list[float]
    ) -> None:
        """Where the policy books nothing, each request is taken to charge evenly up to its expected finish.

        `uptakes` has the share of its mode that each request draws, and so pays for.
        """
        self._uptakes = uptakes
        self.site, self._plan, self._booked_kwh, self._finish_slots = site, plan, booked_kwh, finish_slots

    def message(
        self, date_s: float, slot_s: float, cap_w: list[int], other_w: int, own_price: float | None
    ) -> SitePlan:
        """`date_s` is when the plan was made. The last of `cap_w` goes on. Drivers pay `own_price`, if it is set."""
        site, prospects, slots = self.site, self.site.prospects, horizon_slots(self.site.slot_hours)
        ids = [request.id for request in site.requests]
        elapsed, hours = date_s % slot_s / slot_s, site.slot_hours
        if (kwh := self._booked_kwh) is None:
            kwh = self._even_kw(slots, elapsed) * hours
            kwh[:, 0] *= 1 - elapsed
        kw = kwh / hours
        kw[:, 0] = [self._plan.get(id, 0) for id in ids]
        charging: dict[str, list[tuple[int, int]]] = {id: [] for id in ids}
        rows, edges = np.diff(kw > TOLERANCE_KWH, prepend=False, append=False).nonzero()
        for row, start, end in zip(rows[::2].tolist(), edges[::2].tolist(), edges[1::2].tolist(), strict=True):
            charging[ids[row]].append((start, end))
        return SitePlan(
            from_s=date_s // slot_s * slot_s,
            slot_s=slot_s,
            cap_w=(cap_w + cap_w[-1:] * slots)[:slots],
            other_w=_watts(prospects.other_kw) if prospects else [other_w] * slots,
            load_w=_watts(kw.sum(axis=0)),
            charging=charging,
            price_per_kwh=prospects.terms.price_per_kwh.round(5).tolist() if prospects else [],
            cost_ahead=dict(zip(ids, self._costs(kw, kwh, own_price).round(3).tolist(), strict=False)),
        )

    def _even_kw(self, slots: int, elapsed: float) -> Series:
        """Each request charges evenly up to its finish. A waiting request starts as late as its top mode allows."""
        site, ends = self.site, np.minimum(self._finish_slots, 1e9)
        rows = [(r.remaining_kwh, r.modes_kw[-1], self._plan.get(r.id, 0)) for r in site.requests]
        left_kwh, top_kw, now_kw = np.array(rows, float).reshape(-1, 3).T
        starts = np.where(now_kw > 0, 0, np.maximum(1, ends - left_kwh / top_kw / site.slot_hours))
        even_kw = np.minimum(top_kw, left_kwh / np.maximum(ends - starts, 1e-6) / site.slot_hours)
        begins = np.arange(slots) - elapsed
        kw: Series = (np.minimum(ends[:, None], begins + 1) - np.maximum(starts[:, None], begins)).clip(0, 1)
        kw *= np.where(ends < 1e9, even_kw, now_kw)[:, None]
        kw[:, 0] = now_kw
        return kw

    def _costs(self, kw: Series, kwh: Series, own_price: float | None) -> Series:
        """The cost of each request's remaining energy, with its share of the surplus at the export price."""
        site, prospects = self.site, self.site.prospects
        if prospects is None:
            return np.zeros(0)
        own = (np.maximum(0, -prospects.other_kw) / np.maximum(kw.sum(axis=0), 1e-9)).clip(max=1)
        prices = own * prospects.terms.export_per_kwh + (1 - own) * prospects.terms.price_per_kwh
        if own_price is not None:
            prices = np.full(len(prices), float(own_price))
        left_kwh = np.array([request.remaining_kwh for request in site.requests], float)
        kwh = np.diff(np.minimum(kwh.cumsum(axis=1), left_kwh[:, None]), prepend=0)
        is_stated = [not request.odds or request.odds.stated_kwh > 0 for request in site.requests]
        beyond_kwh = np.maximum(0, left_kwh - kwh.sum(axis=1)) * is_stated  # what the horizon does not hold
        costs: Series = (kwh @ prices + beyond_kwh * prices.mean()) * self._uptakes
        return costs


def _watts(kw: Series) -> list[int]:
    watts: list[int] = (kw * 1000).round().astype(int).tolist()
    return watts
