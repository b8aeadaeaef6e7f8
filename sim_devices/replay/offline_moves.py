"""Decides which devices move between sites in one slot of an offline replay.

The firmware's own move rules are used, fed with what the sites would have published.
"""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from functools import cache

from aggregator_service.protocol.units import milli_down
from aggregator_service.scheduling.headroom import spare_for_guests_kw
from aggregator_service.scheduling.lookahead.advice import Way, advise, may_shed
from aggregator_service.scheduling.lookahead.room import Inbound, Load, admit
from aggregator_service.scheduling.model import Plan, Snapshot
from aggregator_service.site.planning.neighbours import invitation
from device_firmware.move_rules import Neighbour, Terms, choose_to_ask, choose_when_late
from sim_devices.replay.offline_site import OfflineSite, device_request, waiting
from sim_devices.scenarios.progress import Progress
from sim_devices.scenarios.scenario import Route

Move = tuple[Progress, Route]


def late_moves(sites: Mapping[str, OfflineSite], plans: Mapping[str, Plan], slot: int, slot_ms: int) -> Iterator[Move]:
    spare_w = cache(lambda id: milli_down(spare_for_guests_kw(sites[id].snapshot(slot), plans.get(id, {}))))
    for id, plan in plans.items():
        home = sites[id]
        unserved = [
            progress
            for progress in home.present.values()
            if progress.request.mobile and _may_be_due(progress, slot) and not plan.get(progress.request.id)
        ]
        if not unserved:
            continue
        neighbours = [home.neighbour(route) for route in home.routes]
        for neighbour in neighbours:
            neighbour.spare_w = spare_w(neighbour.site)
        for progress in unserved:
            request = device_request(progress, "r", (progress.request.deadline - slot) * slot_ms)
            if choice := choose_when_late(request, neighbours, slot_ms):
                yield progress, home.routes[neighbours.index(choice)]


def _may_be_due(progress: Progress, slot: int) -> bool:
    """A silent request always goes on to the move rule, which judges it by its assumed deadline."""
    return progress.request.silent or progress.request.deadline - slot <= 1


def reserved_moves(
    sites: Mapping[str, OfflineSite], snapshots: Mapping[str, Snapshot], slot: int, slot_ms: int
) -> Iterator[Move]:
    """Moves by reservation, as on the network: sites advise devices to leave, and these ask neighbours in rounds.

    The caller must carry out each move before taking the next.
    """
    crowded = {id: snapshot for id, snapshot in snapshots.items() if sites[id].routes and may_shed(snapshot)}
    if not crowded:
        return
    hours = next(iter(crowded.values())).slot_hours
    room_wh = cache(lambda id: list(sites[id].load(slot).room_wh()))

    def heard(home: OfflineSite, route: Route) -> Neighbour:
        neighbour = home.neighbour(route)
        neighbour.cap_w, neighbour.room_wh = milli_down(sites[route.to].site.left_kw(slot)), room_wh(route.to)
        return neighbour

    def choose(progress: Progress, terms: Terms, untried: list[Route]) -> Route | None:
        neighbours = [heard(sites[progress.site], route) for route in untried]
        request = device_request(progress, "r", (progress.request.deadline - slot) * slot_ms)
        choice = choose_to_ask(request, neighbours, slot_ms, terms)
        return untried.pop(neighbours.index(choice)) if choice else None

    seekers = []
    for id, snapshot in crowded.items():
        home = sites[id]
        loads = [Load.published(room_wh(r.to), sites[r.to].site.left_kw(slot), hours) for r in home.published_routes]
        ways = [Way(r.slots, r.kwh, load) for r, load in zip(home.published_routes, loads, strict=True)]
        for request_id, advice in advise(snapshot, home.load(slot), ways).items():
            offer = invitation(advice, 0, slot_ms)
            seekers.append(
                (
                    home.present[request_id],
                    Terms(offer.bid_permille, offer.ms, offer.wh),
                    [*home.published_routes],
                )
            )
    accepted: list[Move] = []
    while (asking := [(seeker, route) for seeker in seekers if (route := choose(*seeker))]) or accepted:
        yield from accepted
        asks: dict[str, list[Inbound]] = defaultdict(list)
        for (progress, terms, _), route in asking:
            asks[route.to].append(
                Inbound(waiting([progress], slot, hours, route.kwh)[0], route.slots, terms.bid_permille / 1000)
            )
        for id, inbound in asks.items():
            for ask in admit(sites[id].load(slot), inbound, hours):
                sites[id].reserved[ask.request.id] = (ask.request, slot, slot + int(ask.travel_slots))
        accepted = [(seeker[0], route) for seeker, route in asking if seeker[0].request.id in sites[route.to].reserved]
        leaving = {progress for progress, _ in accepted}
        seekers = [seeker for seeker in seekers if seeker[0] not in leaving]
        room_wh.cache_clear()
