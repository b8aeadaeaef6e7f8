"""Fitting modes under the cap and the fuses: the steps that the policies share."""

from bisect import bisect_left, bisect_right
from collections.abc import Callable, Iterable
from operator import attrgetter
from typing import Any

from aggregator_service.scheduling.headroom import Headroom
from aggregator_service.scheduling.model import TOLERANCE_KW, TOLERANCE_KWH, Snapshot, Waiting


def top_useful_kw(request: Waiting, slot_hours: float) -> float:
    """The lowest mode that would finish the request in this slot, or its highest if none would."""
    due_slots, modes_kw = request.due_slots, request.modes_kw
    hours = slot_hours * due_slots if 0 < due_slots < 1 else slot_hours  # a live deadline may fall inside the slot
    return modes_kw[bisect_left(modes_kw, (request.remaining_kwh - TOLERANCE_KWH) / hours, 0, len(modes_kw) - 1)]


def highest_fitting_kw(modes_kw: tuple[float, ...], limit_kw: float) -> float:
    """The highest mode within the limit, or 0."""
    index = bisect_right(modes_kw, limit_kw + TOLERANCE_KW)
    return modes_kw[index - 1] if index else 0.0


def raise_in_turn(ranked: list[Waiting], plan: dict[str, float], room: Headroom, slot_hours: float) -> None:
    """Raise each request in `plan` to its highest useful mode that fits."""
    for request in ranked:
        if (spare_kw := room.spare_kw) <= TOLERANCE_KW:
            break
        held_kw, mode_kw, wiring = plan.get(request.id, 0.0), request.modes_kw[-1], request.wiring
        if wiring is not None:
            next_kw = request.modes_kw[bisect_right(request.modes_kw, held_kw, 0, len(request.modes_kw) - 1)]
            if (spare_kw := room.for_kw(wiring, next_kw - held_kw)) < next_kw - held_kw - TOLERANCE_KW:
                continue
        # Most requests skip the two searches.
        if request.remaining_kwh <= mode_kw * slot_hours or mode_kw > held_kw + spare_kw:
            mode_kw = highest_fitting_kw(request.modes_kw, min(top_useful_kw(request, slot_hours), held_kw + spare_kw))
        if mode_kw > held_kw:
            plan[request.id] = mode_kw
            room.take(wiring, mode_kw - held_kw)


def by_id(requests: Iterable[Waiting]) -> list[Waiting]:
    """Sort requests by id, so that a later stable sort breaks ties by id. This is faster than tuples as keys."""
    return sorted(requests, key=attrgetter("id"))


def fill(site: Snapshot, key: Callable[[Waiting], Any]) -> dict[str, float]:
    """Give each request its highest useful mode that fits, lowest `key` first, ties to the lower id."""
    plan: dict[str, float] = {}
    raise_in_turn(sorted(by_id(site.requests), key=key), plan, Headroom(site), site.slot_hours)
    return plan
