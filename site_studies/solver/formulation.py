"""The paper's problem, moves included, as a mixed-integer program.

Each request is a unit of flow through (site, slot) nodes. From a node it idles, draws one mode, or sets off. Other
variables track its remaining energy and, if it could run short of energy for a trip, its energy on board.
"""

from collections.abc import Iterable

from aggregator_service.scheduling.loss import lateness_weight, move_loss
from sim_devices.scenarios.progress import Progress
from sim_devices.scenarios.scenario import Request, Route, Scenario
from sim_devices.scenarios.schedule import Row
from site_studies.solver.limits import per_kw
from site_studies.solver.program import Program
from site_studies.solver.reach import slots_away

# A site, and whether the request is on a branch circuit there. A request that returns is on the main fuse.
Place = tuple[str, bool]


class Formulation:
    """A scenario's program. Its costs are the unscaled loss weights, which the caller must scale for a solver."""

    def __init__(self, scenario: Scenario) -> None:
        self.program = Program()
        self.choices: dict[tuple[Row, bool], int] = {}  # the column of each possible row, on a branch or not
        self.remainders: dict[tuple[str, int], int] = {}  # the column of what remains of a request at a boundary
        self.idles: dict[tuple[str, Place, int], int] = {}  # the column of a mobile request idling in a slot
        self._scenario, self._routes = scenario, scenario.routes_from()
        self._sites = {site.id: site for site in scenario.sites}
        for request in scenario.requests:
            if request.deadline <= scenario.slots:  # a request due after the last slot cannot add to the loss
                self._add(request)

    def schedule(self, values: list[float]) -> list[Row]:
        return tidied(self._scenario, (row for (row, _), column in self.choices.items() if values[column] > 0.5))

    def _add(self, request: Request) -> None:
        scenario, program, id = self._scenario, self.program, request.id
        leaves = scenario.leaves_at(request)
        away = slots_away(request.site, self._routes) if request.mobile else {request.site: 0}
        first = (request.site, request.circuit is not None)
        places = {(site, False): slots or 2 for site, slots in away.items() if len(away) > 1} | {first: 0}
        dearest_kwh = max((r.kwh / r.slots for site in away for r in self._routes[site]), default=0) * request.mobile
        most_kwh = request.need_kwh + dearest_kwh * (leaves - request.arrival)

        def balance(slot: int) -> int:
            # remaining(slot + 1) >= remaining(slot) - delivered + trip
            return program.row(("balance", id, slot), lower=request.need_kwh if slot == request.arrival else 0)

        def charge(slot: int) -> int:
            # on board(slot) = initial + energy - remaining(slot), since a trip adds to one what it takes from the other
            if slot == request.arrival:
                return program.row(("charge", id, slot), upper=request.initial_kwh)
            return program.row(("charge", id, slot), upper=request.initial_kwh + request.need_kwh)

        def node(place: Place, slot: int) -> int:
            supply = 1 if (place, slot) == (first, request.arrival) else 0
            return program.row(("node", id, place, slot), upper=supply)

        def arc(place: Place, slot: int, to: Place, until: int) -> dict[int, float]:
            return {node(place, slot): 1, **({node(to, until): -1} if until < leaves else {})}

        may_run_short = most_kwh - request.need_kwh > request.initial_kwh
        for slot in range(request.arrival, leaves):
            for place in (place for place, slots in places.items() if request.arrival + slots <= slot):
                site, on_branch = place
                stay, here = arc(place, slot, place, slot + 1), self._sites[site]
                if len(away) > 1:
                    self.idles[id, place, slot] = program.column(0, 1, stay)
                else:
                    stay = {program.row(("one mode", id, slot), upper=1): 1}
                limits = per_kw(program, here, request.wiring_at(here, has_moved=not on_branch), slot)
                for kw in (kw for kw in request.modes_kw if kw <= here.left_kw(slot) + 1e-9):
                    entries = {row: kw * share for row, share in limits.items()}
                    entries[balance(slot)] = min(kw * scenario.slot_hours, most_kwh)
                    self.choices[Row(slot, id, site, kw), on_branch] = program.column(0, 1, entries | stay, whole=True)
                for route in self._worthwhile(request, site, slot):
                    entries = arc(place, slot, (route.to, False), slot + route.slots) | {balance(slot): -route.kwh}
                    if may_run_short:
                        entries[charge(slot)] = route.kwh
                    column = program.column(move_loss(route.kwh), 1, entries, whole=True)
                    self.choices[Row(slot, id, site, 0.0, route.to), on_branch] = column
            boundary, entries = slot + 1, {balance(slot): 1.0}
            if boundary < leaves:
                entries |= {balance(boundary): -1, **({charge(boundary): 1} if may_run_short else {})}
            counts = request.deadline <= boundary or boundary == leaves  # leaving early counts as at the deadline
            weight = lateness_weight(request.criticality, max(0, boundary - request.deadline)) if counts else 0
            self.remainders[id, boundary] = program.column(weight, most_kwh, entries)

    def _worthwhile(self, request: Request, site: str, slot: int) -> list[Route]:
        leaves = self._scenario.leaves_at(request)
        return [route for route in self._routes[site] if request.mobile and slot + route.slots < leaves]


def tidied(scenario: Scenario, rows: Iterable[Row]) -> list[Row]:
    """Remove what a solver may add at no cost: rows after a request is complete, and needlessly high modes."""
    states = {request.id: Progress(request) for request in scenario.requests}
    routes = {(route.origin, route.to): route for route in scenario.routes}
    kept = []
    for row in sorted(rows):
        state = states[row.request]
        if not state.remaining_kwh:
            continue
        if row.move_to:
            state.move(routes[row.site, row.move_to], row.slot)
            kept.append(row)
        else:
            enough = (kw for kw in state.request.modes_kw if kw * scenario.slot_hours >= state.remaining_kwh - 1e-9)
            kw = min(row.kw, next(enough, row.kw))
            state.draw(kw, scenario.slot_hours)
            kept.append(Row(row.slot, row.request, row.site, kw))
    return kept
