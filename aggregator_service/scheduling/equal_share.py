"""Baseline: equal sharing, as commercial chargers do.

Each round raises every request by one mode, the least served first.
"""

from aggregator_service.scheduling.headroom import Headroom
from aggregator_service.scheduling.model import TOLERANCE_KW, Plan, Snapshot
from aggregator_service.scheduling.modes import by_id, top_useful_kw


def plan(site: Snapshot) -> Plan:
    modes_kw: dict[str, float] = {}
    ranked = sorted(by_id(site.requests), key=lambda request: round(request.energy_kwh - request.remaining_kwh, 6))
    rising, room, step = [(r, top_useful_kw(r, site.slot_hours)) for r in ranked], Headroom(site), 0
    while rising:
        risen = []
        for request, top_kw in rising:
            mode_kw = request.modes_kw[step]
            added_kw = mode_kw - modes_kw.get(request.id, 0)
            if added_kw <= room.for_kw(request.wiring) + TOLERANCE_KW:
                room.take(request.wiring, added_kw)
                modes_kw[request.id] = mode_kw
                if mode_kw < top_kw:
                    risen.append((request, top_kw))
        rising, step = risen, step + 1
    return modes_kw
