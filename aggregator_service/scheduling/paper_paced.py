"""A variant of the `paper` policy: "lowest feasible mode" is read as the lowest that meets the deadline if held."""

from aggregator_service.scheduling.headroom import Headroom
from aggregator_service.scheduling.model import TOLERANCE_KWH, Plan, Snapshot, Waiting
from aggregator_service.scheduling.modes import highest_fitting_kw, raise_in_turn, top_useful_kw
from aggregator_service.scheduling.paper import rank


def paced_kw(request: Waiting, slot_hours: float) -> float:
    top_kw = top_useful_kw(request, slot_hours)
    hours = request.due_slots * slot_hours
    enough = (kw for kw in request.modes_kw if kw * hours >= request.remaining_kwh - TOLERANCE_KWH)
    return min(next(enough, top_kw), top_kw)


def plan(site: Snapshot) -> Plan:
    ranked, room = rank(site), Headroom(site)
    modes_kw: dict[str, float] = {}
    for request in ranked:
        spare_kw = room.for_kw(request.wiring, request.modes_kw[0])
        if mode_kw := highest_fitting_kw(request.modes_kw, min(paced_kw(request, site.slot_hours), spare_kw)):
            modes_kw[request.id] = mode_kw
            room.take(request.wiring, mode_kw)
    raise_in_turn(ranked, modes_kw, room, site.slot_hours)
    return modes_kw
