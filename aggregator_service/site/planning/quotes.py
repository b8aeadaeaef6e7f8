"""How soon this site could serve a car: one that is here, or one whose driver thinks of coming."""

import math

from msgspec.structs import replace

from aggregator_service.circuits.tree import PHASES, CircuitTree
from aggregator_service.protocol.messages import MAX_TIME_MS, Answer, Command, RefusedError
from aggregator_service.scheduling import least_laxity
from aggregator_service.scheduling.finish_times import estimate_finishes
from aggregator_service.settings.site_settings import SiteSettings
from aggregator_service.site.planning.neighbours import Neighbours
from aggregator_service.site.planning.planner import Planner
from aggregator_service.site.requests.open_requests import OpenRequests


class Quotes:
    def __init__(
        self,
        settings: SiteSettings,
        tree: CircuitTree,
        planner: Planner,
        open_requests: OpenRequests,
        neighbours: Neighbours | None,
    ) -> None:
        self._settings, self._planner, self._neighbours = settings, planner, neighbours
        self._open_requests = open_requests
        self._guest_wiring = tree.wiring(None, PHASES, None) if tree else None

    def answer(self, command: Command, now_ms: int) -> Answer:
        """When the car would finish. So that sites compare, prices are ignored and reserved cars count as present."""
        neighbours, device, ask = self._neighbours, command.device, command.ask
        if neighbours is None:
            raise RefusedError(f"the policy {self._settings.policy} takes no reservations")
        if command.do == "reserve" and ask is None:
            raise RefusedError("missing field `ask`")
        site, entry = self._planner.snapshot(now_ms), self._open_requests.entries.get(device)
        guests = neighbours.expected(now_ms) | ({device: neighbours.inbound(device, ask, 0)} if ask else {})
        requests = {id: replace(guest.request, wiring=self._guest_wiring) for id, guest in guests.items()}
        requests |= {request.id: request for request in site.requests}
        if device not in requests:
            raise RefusedError("device: it has no open request here")
        site = replace(site, requests=list(requests.values()))
        slots = estimate_finishes(site, least_laxity.plan(site), "laxity")[0][list(requests).index(device)]
        if command.do == "reserve" and ask:
            neighbours.reserve(device, ask, now_ms)
        finish_ms = round(min(MAX_TIME_MS, slots * self._settings.slot_ms)) if slots < math.inf else None
        return Answer(True, command.ref, finish_ms=finish_ms, request=entry.request if entry else None)
