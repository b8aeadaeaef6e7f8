"""Estimates when each request will finish, and what it will lack at its deadline, if no new request comes.

The present plan runs for one slot. After that, power flows to the requests in the policy's order, in steps that grow.
"""

from collections.abc import Collection

import numpy as np
from numpy.typing import NDArray

from aggregator_service.scheduling.curves import Array, capacity
from aggregator_service.scheduling.headroom import Headroom, within_main_fuse
from aggregator_service.scheduling.model import HORIZON_SLOTS, Order, Plan, Snapshot
from aggregator_service.scheduling.modes import highest_fitting_kw

_BOUNDARIES = np.unique(np.concatenate((np.arange(17), np.geomspace(16, 20_000, 44).round()))).astype(float)


def estimate_finishes(site: Snapshot, plan: Plan, order: Order, last: Collection[str] = ()) -> tuple[Array, Array]:
    """For each request, the slots until it is complete (infinite if not in sight) and its shortfall in kWh.

    The requests whose ids are in `last` get only the power that the others leave.
    """
    fuses, hours = _Fuses(site), site.slot_hours
    site = within_main_fuse(site)
    rows = [
        (
            r.remaining_kwh,
            r.energy_kwh,
            r.due_slots,
            highest_fitting_kw(r.modes_kw, fuses.peaks_kw[r.wiring]),
            plan.get(r.id, 0),
        )
        for r in site.requests
    ]
    left, energy, due, top_kw, mode_kw = np.array(rows, dtype=float).reshape(-1, 5).T
    finish, shortfall = np.full(len(left), np.inf), left.copy()
    curve = capacity(site, HORIZON_SLOTS)
    supply = np.interp(_BOUNDARIES, np.arange(len(curve)), curve)
    supply += np.maximum(_BOUNDARIES - HORIZON_SLOTS, 0) * (curve[-1] - curve[-2])
    demoted = np.array([1e12 * (r.id in last) for r in site.requests]) if last else np.zeros(len(left))
    open_ = np.flatnonzero(top_kw)
    left, energy, due, top = left[open_], energy[open_], due[open_], top_kw[open_] * hours
    for start, length, available in zip(_BOUNDARIES, np.diff(_BOUNDARIES), np.diff(supply), strict=False):
        if not len(open_):
            break
        if start == 0:
            rate = mode_kw[open_] * hours
        else:
            rate = _rates(_keys(order, left, energy, due - start, top) + demoted[open_], left, top, length, available)
            rate = fuses.slowed(rate, open_) if site.fuses_a else rate
        before_deadline = np.minimum(np.maximum(due - start, 0), length)
        shortfall[open_] -= np.minimum(left, rate * before_deadline)
        done = left <= rate * length + 1e-9
        finish[open_[done]] = start + left[done] / rate[done]
        left = left - rate * length
        if done.any():
            open_, left, energy, due, top = (values[~done] for values in (open_, left, energy, due, top))
    return finish, np.where(shortfall < 1e-6, 0, shortfall)


class _Fuses:
    """The fuses' limits on the estimate. Requests that are wired alike form a group."""

    def __init__(self, site: Snapshot) -> None:
        room = Headroom(site)
        room.spare_kw = max(site.cap_kw, *site.later_caps_kw, 0)
        self.peaks_kw = {wiring: room.for_kw(wiring) for wiring in dict.fromkeys(r.wiring for r in site.requests)}
        if site.fuses_a:
            numbers = {wiring: number for number, wiring in enumerate(self.peaks_kw)}
            self._groups = np.array([numbers[request.wiring] for request in site.requests], dtype=np.intp)
            links = [(n, fuse, w.amps_per_kw) for w, n in numbers.items() if w for fuse in w.fuses]
            group, fuse, self._amps_per_kw = np.array(links, dtype=float).reshape(-1, 3).T
            self._group, self._fuse = group.astype(np.intp), fuse.astype(np.intp)
            self._supply = np.array(site.fuses_a) * site.slot_hours + 1e-9

    def slowed(self, rates: Array, requests: NDArray[np.intp]) -> Array:
        """Return the rates, scaled down by the same factor for all requests behind an overloaded fuse."""
        groups, shares = self._groups[requests], np.ones(len(self.peaks_kw))
        flows = np.bincount(groups, rates, len(shares))[self._group] * self._amps_per_kw
        loads = np.bincount(self._fuse, flows, len(self._supply))
        np.minimum.at(shares, self._group, (self._supply / np.maximum(loads, self._supply))[self._fuse])
        return rates * shares[groups]


def _keys(order: Order, left: Array, energy: Array, due: Array, top: Array) -> Array:
    if order == "share":
        return -left / energy * np.maximum(1 - due, 1) / np.maximum(due - 1, 1)
    return {"deadline": due, "laxity": due - left / top, "energy": -left}[order]


def _rates(keys: Array, left: Array, top: Array, length: float, available: float) -> Array:
    ranked = np.argsort(keys, kind="stable")
    wanted = np.minimum(left, top * length)[ranked]
    given = np.minimum(wanted, np.maximum(available - (wanted.cumsum() - wanted), 0))
    rates = np.empty(len(left))
    rates[ranked] = np.where(given >= wanted, top[ranked], given / length)
    return rates
