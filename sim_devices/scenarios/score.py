"""Checks a schedule from any source against every rule of the model, and computes its loss and other figures."""

import itertools
from collections import defaultdict
from collections.abc import Iterable, Sequence
from operator import attrgetter

from msgspec import Struct

from aggregator_service.errors import InputError
from aggregator_service.scheduling.loss import lateness_weights, move_loss
from sim_devices.scenarios.bill import Delivered, added_cost
from sim_devices.scenarios.progress import Progress
from sim_devices.scenarios.scenario import Request, Route, Scenario
from sim_devices.scenarios.schedule import Row


class Outcome(Struct, frozen=True, gc=False):
    """How one request fared."""

    request: str
    loss: float
    late_kwh: float  # 0 if the deadline lies past the scenario's end
    finished: int | None  # the slot boundary at which the request was complete
    moves: int
    switches: int  # changes of mode, pauses included, between its first draw and its last
    pauses: int
    missing_kwh: float  # the energy still needed at departure, or at the scenario's end


class SiteFigures(Struct, frozen=True, kw_only=True):
    """The figures that matter to drivers and to the bill. Keyword-only, so that `Score` keeps its field order."""

    missing_kwh: float = 0
    under_half: int = 0
    empty: int = 0
    pauses: int = 0
    cost: float = 0
    net_cost: float = 0


class Score(SiteFigures, frozen=True):
    loss: float
    late_kwh: float
    energy_kwh: float
    requests: int
    on_time: int
    moves: int
    switches: int


class BrokenRuleError(InputError):
    """The schedule does something that the model forbids."""


def format_loss(loss: float) -> str:
    return f"{loss:,.2f}" if loss < 1e6 else f"{loss:.3g}"


def score(scenario: Scenario, schedule: Iterable[Row]) -> Score:
    delivered_kwh: Delivered = defaultdict(float)
    return sum_up(scenario, outcomes(scenario, schedule, delivered_kwh), delivered_kwh)


def sum_up(scenario: Scenario, results: Sequence[Outcome], delivered_kwh: Delivered) -> Score:
    """`results` has one outcome for each request, in the scenario's order."""
    missing_kwh, cost = sum(outcome.missing_kwh for outcome in results), added_cost(scenario, delivered_kwh)
    lacking = [o.missing_kwh / request.need_kwh for o, request in zip(results, scenario.requests, strict=True)]
    return Score(
        loss=sum(outcome.loss for outcome in results),
        late_kwh=round(sum(outcome.late_kwh for outcome in results), 6),
        energy_kwh=round(sum(request.need_kwh for request in scenario.requests), 6),
        requests=len(results),
        on_time=sum(
            outcome.finished is not None and outcome.finished <= request.deadline
            for outcome, request in zip(results, scenario.requests, strict=True)
        ),
        moves=sum(outcome.moves for outcome in results),
        switches=sum(outcome.switches for outcome in results),
        missing_kwh=round(missing_kwh, 6),
        under_half=sum(share > 0.5 + 1e-9 for share in lacking),
        empty=sum(share >= 1 for share in lacking),
        pauses=sum(outcome.pauses for outcome in results),
        cost=round(cost, 6),
        net_cost=round(cost + scenario.scored_worth_per_kwh * missing_kwh, 6),
    )


def outcomes(scenario: Scenario, schedule: Iterable[Row], delivered_kwh: Delivered | None = None) -> list[Outcome]:
    """One outcome for each request, in the scenario's order. What priced sites deliver is added to `delivered_kwh`."""
    rows: dict[str, list[Row]] = {request.id: [] for request in scenario.requests}
    loads_kw: dict[str, dict[int, float]] = defaultdict(lambda: defaultdict(float))
    for row in sorted(schedule, key=attrgetter("slot")):
        if row.request not in rows:
            raise BrokenRuleError(f"slot {row.slot}: there is no request {row.request!r}")
        rows[row.request].append(row)
        loads_kw[row.site][row.slot] += row.kw
    routes = {(route.origin, route.to): route for route in scenario.routes}
    billed_kwh = delivered_kwh if scenario.has_money else None
    results = [_score_request(scenario, request, rows[request.id], routes, billed_kwh) for request in scenario.requests]
    for site in scenario.sites:
        for slot, kw in loads_kw[site.id].items():
            if kw > (cap_kw := site.left_kw(slot)) + 1e-6:
                raise BrokenRuleError(f"slot {slot}: site {site.id!r} gives {kw:g} kW, over its cap of {cap_kw:g} kW")
    if any(site.circuits for site in scenario.sites):
        _check_fuses(scenario, rows)
    return results


def _check_fuses(scenario: Scenario, rows: dict[str, list[Row]]) -> None:
    """Check every fuse, using the scenario's own fields rather than the wiring that policies plan with."""
    sites = {site.id: site for site in scenario.sites if site.circuits}
    circuits = {(id, circuit.id): circuit for id, site in sites.items() for circuit in site.circuits}
    currents_a: dict[tuple[str, str, int, int], float] = defaultdict(float)
    for request in scenario.requests:
        own = request.circuit
        for row in rows[request.id]:
            if row.move_to:
                own = None
            elif site := sites.get(row.site):
                main = site.circuits[0].id
                amps, path = row.kw * (request.amps_per_kw or 1000 / site.volts / len(request.phases)), [own or main]
                while path[-1] != main:
                    path.append(circuits[site.id, path[-1]].parent or main)
                for circuit, phase in itertools.product(path, request.phases):
                    currents_a[site.id, circuit, phase, row.slot] += amps
    for (id, circuit, phase, slot), amps in currents_a.items():
        site, left_a = sites[id], circuits[id, circuit].max_a
        if circuit == site.circuits[0].id:
            left_a = max(0.0, left_a - max(0.0, site.other_at(slot)) * 1000 / (3 * site.volts))
        if amps > left_a + 1e-5:
            raise BrokenRuleError(
                f"slot {slot}: site {id!r} gives {amps:g} A on phase {phase} of {circuit!r}, over its {left_a:g} A"
            )


def _score_request(
    scenario: Scenario,
    request: Request,
    rows: list[Row],
    routes: dict[tuple[str, str], Route],
    billed_kwh: Delivered | None,
) -> Outcome:
    progress = Progress(request)
    deadline, end, leaves = request.deadline, scenario.scored_until(request), scenario.leaves_at(request)
    hours = scenario.slot_hours
    loss, late_kwh, moves, switches, pauses = 0.0, request.need_kwh, 0, 0, 0
    unscored = deadline  # the first boundary that is not yet in the loss
    last_draw: Row | None = None
    for row in rows:
        route = routes.get((row.site, row.move_to)) if row.move_to else None
        if fault := _broken_rule(progress, row, route, leaves):
            raise BrokenRuleError(f"slot {row.slot}: request {request.id!r} {fault}")
        if row.slot >= unscored:
            weight = lateness_weights(request.criticality, unscored - deadline, row.slot - deadline)
            loss += progress.remaining_kwh * weight
            unscored = row.slot + 1
        if route:
            progress.move(route, row.slot)
            loss += move_loss(route.kwh)
            moves += 1
        else:
            if billed_kwh is not None:
                billed_kwh[row.site, row.slot] += min(row.kw * hours, progress.remaining_kwh)
            progress.draw(row.kw, hours)
            progress.ready = row.slot + 1
            if last_draw:
                has_paused = row.slot > last_draw.slot + 1
                switches, pauses = switches + (2 if has_paused else row.kw != last_draw.kw), pauses + has_paused
            last_draw = row
        if row.slot < deadline:
            late_kwh = progress.remaining_kwh
    if progress.remaining_kwh:
        loss += progress.remaining_kwh * lateness_weights(request.criticality, unscored - deadline, end - deadline)
    finished = None if progress.remaining_kwh else progress.ready
    late_kwh = late_kwh if deadline <= scenario.slots else 0.0
    return Outcome(request.id, loss, late_kwh, finished, moves, switches, pauses, progress.remaining_kwh)


def _broken_rule(progress: Progress, row: Row, route: Route | None, leaves: int) -> str | None:
    if not progress.ready <= row.slot < leaves:
        return "has not arrived, has left, is on the road or already acts in this slot"
    if row.site != progress.site:
        return f"is at {progress.site!r}, not at {row.site!r}"
    if not progress.remaining_kwh:
        return "is already complete"
    if not row.move_to:
        return None if row.kw in progress.request.modes_kw else f"has no mode of {row.kw:g} kW"
    if route is None:
        return f"has no route to {row.move_to!r}"
    if row.kw:
        return "draws power in the slot in which it starts a move"
    return None if progress.can_take(route) else "is not mobile or lacks the energy for the trip"
