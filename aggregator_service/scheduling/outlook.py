"""When each request will probably finish, and what it will lack at its deadline, if nobody else comes.

The present plan runs for one slot. After that, power flows to the requests in the policy's order, in steps that grow.
"""

from collections.abc import Collection

import numpy as np

from aggregator_service.scheduling.curves import Array, capacity
from aggregator_service.scheduling.model import HORIZON_SLOTS, Order, Plan, Snapshot
from aggregator_service.scheduling.modes import highest_fitting_kw

_BOUNDARIES = np.unique(np.concatenate((np.arange(17), np.geomspace(16, 20_000, 44).round()))).astype(float)


def project(site: Snapshot, plan: Plan, order: Order, last: Collection[str] = ()) -> tuple[Array, Array]:
    """For each request, the slots until it is complete (infinite if not in sight) and its shortfall in kWh.

    Those in `last` get only what the others leave.
    """
    peak_kw, hours = max(site.cap_kw, *site.later_caps_kw, 0), site.slot_hours
    rows = [
        (r.remaining_kwh, r.energy_kwh, r.due_slots, highest_fitting_kw(r.modes_kw, peak_kw), plan.get(r.id, 0))
        for r in site.requests
    ]
    left, energy, due, top_kw, mode_kw = np.array(rows).reshape(-1, 5).T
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
        before_deadline = np.minimum(np.maximum(due - start, 0), length)
        shortfall[open_] -= np.minimum(left, rate * before_deadline)
        done = left <= rate * length + 1e-9
        finish[open_[done]] = start + left[done] / rate[done]
        left = left - rate * length
        if done.any():
            open_, left, energy, due, top = (values[~done] for values in (open_, left, energy, due, top))
    return finish, np.where(shortfall < 1e-6, 0, shortfall)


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
