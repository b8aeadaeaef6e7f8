"""The plan as people see it: the load ahead, and when each device will charge."""

from collections.abc import Mapping

import numpy as np

from aggregator_service.protocol.messages import SitePlan
from aggregator_service.scheduling.model import TOLERANCE_KWH, Plan, Snapshot
from aggregator_service.scheduling.prospects import Prospects, Series


class PlanAhead:
    def __init__(self, site: Snapshot, prospects: Prospects, plan: Plan, bookings_kwh: Mapping[str, Series]) -> None:
        self._prospects, self._ids = prospects, list(bookings_kwh)
        self._kw = np.zeros((len(self._ids), len(prospects.other_kw)))
        for row_kw, (id, booked_kwh) in zip(self._kw, bookings_kwh.items(), strict=True):
            row_kw[: len(booked_kwh)], row_kw[0] = booked_kwh / site.slot_hours, plan.get(id, 0)

    def ends(self) -> dict[str, int]:
        """The boundary at which each device's last booking ends."""
        ends = ((self._kw > TOLERANCE_KWH) * np.arange(1, self._kw.shape[1] + 1)).max(axis=1)
        return dict(zip(self._ids, ends.tolist(), strict=True))

    def message(self, from_s: float, slot_s: float, peak_kw: float, fault: str) -> SitePlan:
        charging: dict[str, list[tuple[int, int]]] = {id: [] for id in self._ids}
        rows, edges = np.diff(self._kw > TOLERANCE_KWH, prepend=False, append=False).nonzero()
        for row, start, end in zip(rows[::2].tolist(), edges[::2].tolist(), edges[1::2].tolist(), strict=True):
            charging[self._ids[row]].append((start, end))
        return SitePlan(
            from_s=from_s,
            slot_s=slot_s,
            price_per_kwh=self._prospects.terms.price_per_kwh.round(5).tolist(),
            other_w=(self._prospects.other_kw * 1000).round().astype(int).tolist(),
            load_w=(self._kw.sum(axis=0) * 1000).round().astype(int).tolist(),
            charging=charging,
            peak_w=round(peak_kw * 1000),
            fault=fault,
        )
