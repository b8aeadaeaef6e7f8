"""Projects a site's load, to publish its spare room and to decide which mobile requests should leave or may come."""

import itertools
import math
from bisect import bisect_right
from collections.abc import Sequence

import numpy as np
from msgspec import Struct

from aggregator_service.scheduling.curves import Array, capacity, ramps
from aggregator_service.scheduling.headroom import within_main_fuse
from aggregator_service.scheduling.lookahead.arrival_forecast import forecast_arrivals
from aggregator_service.scheduling.model import HORIZON_SLOTS, Snapshot, Waiting
from aggregator_service.scheduling.modes import highest_fitting_kw

# The boundaries at which room is published, in slots from now. Part of the protocol.
ROOM_SLOTS = (0, 1, 2, 3, 4, 5, 6, 8, 10, 12, 15, 18, 21, 24, 30, 36, 42, 48, 64, 96, 144, HORIZON_SLOTS)
_AT = np.array(ROOM_SLOTS)


class Load:
    """The energy that a site has, and expects to use, up to each of `ROOM_SLOTS`."""

    def __init__(self, supply_kwh: Sequence[float], use_kwh: Sequence[float], peak_kw: float) -> None:
        self.supply_kwh, self.use_kwh, self.peak_kw = list(supply_kwh), list(use_kwh), peak_kw

    @classmethod
    def published(cls, room_wh: Sequence[int], cap_kw: float, slot_hours: float) -> "Load":
        supply_kwh = [cap_kw * slot_hours * slots for slots in ROOM_SLOTS]
        return cls(supply_kwh, [kwh - wh / 1000 for kwh, wh in zip(supply_kwh, (0, *room_wh), strict=True)], cap_kw)

    def room_wh(self) -> tuple[int, ...]:
        """Return the spare energy up to each boundary after the present, negative where the site is overloaded."""
        return tuple(round((has - uses) * 1000) for has, uses in zip(self.supply_kwh, self.use_kwh, strict=True))[1:]

    def share(self, start: float, end: float, added_kwh: float) -> float:
        """The share of the cap in use over a stay, with half of a request added: the mean of before and after."""
        seen = min(end, HORIZON_SLOTS)
        supply_kwh = _read(self.supply_kwh, seen) - _read(self.supply_kwh, start)
        if supply_kwh <= 1e-9:
            return math.inf
        use_kwh = _read(self.use_kwh, seen) - _read(self.use_kwh, start)
        return round((use_kwh + added_kwh / 2 * (seen - start) / (end - start)) / supply_kwh, 6)

    def add(self, start: float, end: float, kwh: float) -> None:
        rate = kwh / (end - start)
        for index in range(bisect_right(ROOM_SLOTS, start), len(ROOM_SLOTS)):
            self.use_kwh[index] += rate * (min(ROOM_SLOTS[index], end) - start)


class Inbound(Struct, frozen=True, gc=False):
    """A request that is on its way here, or asks to come. Its remaining energy includes the trip."""

    request: Waiting
    travel_slots: float
    bid: float = 0.0  # the move pays only if this site uses less than this share of its cap


def load_ahead(site: Snapshot, inbound: Sequence[Inbound]) -> Load:
    """Return the smoothest load between serving every request as late, and as early, as its top mode allows."""
    site = within_main_fuse(site)
    hours, peak_kw = site.slot_hours, max(site.cap_kw, *site.later_caps_kw, 0)
    guests = itertools.chain(((r, 0.0) for r in site.requests), ((i.request, i.travel_slots) for i in inbound))
    rows = sorted(
        (r.remaining_kwh, r.due_slots, top_kw * hours, start)
        for r, start in guests
        if (top_kw := highest_fitting_kw(r.modes_kw, peak_kw))
    )
    left, due, top, start = np.array(rows, dtype=float).reshape(-1, 4).T
    expected = forecast_arrivals(site, HORIZON_SLOTS)[0]
    earliest = ramps(start, top, left, HORIZON_SLOTS) + expected
    latest = ramps(np.maximum(start, due - left / top), top, left, HORIZON_SLOTS) + expected
    supply = capacity(site, HORIZON_SLOTS)[_AT] * _packable_share(site)
    return Load(supply.tolist(), _taut_string(supply + _AT * 1e-6, latest[_AT], earliest[_AT]).tolist(), peak_kw)


def stay_ends(request: Waiting, travel_slots: float, top_kwh: float) -> float:
    """When a request that arrives after a trip is expected to be done."""
    return max(request.due_slots, travel_slots + max(1.0, request.remaining_kwh / top_kwh))


def admit(load: Load, asks: Sequence[Inbound], slot_hours: float) -> list[Inbound]:
    """The asks to accept, highest bid first. Each raises the load for the next, so no room is given twice."""
    accepted = []
    for ask in sorted(asks, key=lambda ask: (-ask.bid, ask.request.id)):
        request = ask.request
        if top_kw := highest_fitting_kw(request.modes_kw, load.peak_kw):
            end = stay_ends(request, ask.travel_slots, top_kw * slot_hours)
            if load.share(ask.travel_slots, end, request.remaining_kwh) < ask.bid:
                load.add(ask.travel_slots, end, request.remaining_kwh)
                accepted.append(ask)
    return accepted


def _packable_share(site: Snapshot) -> float:
    """Return the share of the cap that the modes can fill. For example, two modes of 10 kW cannot share 15 kW."""
    if min((r.modes_kw[0] for r in site.requests), default=0) <= site.cap_kw / 20:
        return 1.0
    spare_kw, refused = site.cap_kw, False
    for modes_kw in sorted((r.modes_kw for r in site.requests if r.modes_kw[0] <= site.cap_kw), reverse=True):
        kw = highest_fitting_kw(modes_kw, spare_kw)
        spare_kw, refused = spare_kw - kw, refused or not kw
    return 1 - spare_kw / site.cap_kw if refused else 1.0


def _read(curve: list[float], slot: float) -> float:
    index = min(bisect_right(ROOM_SLOTS, slot), len(ROOM_SLOTS) - 1)
    share = (slot - ROOM_SLOTS[index - 1]) / (ROOM_SLOTS[index] - ROOM_SLOTS[index - 1])
    return curve[index - 1] + (curve[index] - curve[index - 1]) * min(1.0, share)


def _taut_string(xs: Array, lower: Array, upper: Array) -> Array:
    """The shortest path from the origin to the end of `lower` that stays between the two curves."""
    x, low, high = xs.tolist(), lower.tolist(), upper.tolist()
    high[-1] = low[-1]
    at, corners_x, corners_y = 0, [x[0]], [0.0]
    while at < len(x) - 1:
        least, most, least_at, most_at = -math.inf, math.inf, at, at
        corner = (len(x) - 1, low[-1])
        for index in range(at + 1, len(x)):
            below, above = ((y[index] - corners_y[-1]) / (x[index] - x[at]) for y in (low, high))
            if below > most or above < least:
                corner = (most_at, high[most_at]) if below > most else (least_at, low[least_at])
                break
            if below >= least:
                least, least_at = below, index
            if above <= most:
                most, most_at = above, index
        at = corner[0]
        corners_x.append(x[at])
        corners_y.append(corner[1])
    return np.asarray(np.interp(xs, corners_x, corners_y))
