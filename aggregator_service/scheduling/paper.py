"""The published algorithm: everyone's lowest mode first, then raises, in order of urgency.

Its other half, the device's decision to move, is `device_firmware.move_rules.choose_when_late`.
"""

from operator import attrgetter

from aggregator_service.scheduling.headroom import Headroom
from aggregator_service.scheduling.model import TOLERANCE_KW, Plan, Snapshot, Waiting
from aggregator_service.scheduling.modes import by_id, raise_in_turn


def priority(request: Waiting) -> float:
    share = request.remaining_kwh / request.energy_kwh
    slack = request.due_slots - 1  # the paper's T - t
    if slack > 1:
        return share / slack
    return share * -slack if slack < -1 else share


def rank(site: Snapshot) -> list[Waiting]:
    ranked = by_id(site.requests)
    ranked.sort(key=attrgetter("criticality"), reverse=True)
    ranked.sort(key=priority, reverse=True)
    return ranked


def plan(site: Snapshot) -> Plan:
    ranked, room = rank(site), Headroom(site)
    modes_kw: dict[str, float] = {}
    for request in ranked:
        lowest_kw = request.modes_kw[0]
        if lowest_kw <= room.for_kw(request.wiring, lowest_kw) + TOLERANCE_KW:
            modes_kw[request.id] = lowest_kw
            room.take(request.wiring, lowest_kw)
    raise_in_turn(ranked, modes_kw, room, site.slot_hours)
    return modes_kw
