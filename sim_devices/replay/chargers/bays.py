"""The chargers that a scenario needs: one kind for each wiring and set of modes, and enough of each for its cars."""

import itertools
import math
from collections import defaultdict

from msgspec import Struct

from aggregator_service.errors import InputError
from aggregator_service.settings.chargers import MAX_CHARGERS
from sim_devices.chargers.outlet import LEAST_A
from sim_devices.scenarios.scenario import Request, Scenario, Site

MOST_A = 1000
MAINS_VOLTS = (100, 280)  # the range in which the step between two modes is taken to be one ampere
MOST_ONE_PHASE_KW = 7.4


class ChargerKind(Struct, frozen=True):
    site: str
    circuit: str | None
    phases: tuple[int, ...]
    volts: float  # the watts that one ampere gives on each phase
    min_a: int
    max_a: int
    step_a: int


class Bay(Struct, frozen=True):
    """A charger, and the requests whose cars use it, in order of arrival."""

    id: str
    kind: ChargerKind
    requests: list[Request]


def unplugs_at(scenario: Scenario, request: Request) -> int:
    """The boundary at which the car leaves. A car without a departure leaves at its deadline."""
    return min(scenario.slots, request.departure or request.deadline)


def lay_out_bays(scenario: Scenario) -> list[Bay]:
    """Each car takes the first free charger of its kind. Raises `InputError` for what chargers cannot express."""
    sites = {site.id: site for site in scenario.sites}
    by_kind: dict[ChargerKind, list[Bay]] = defaultdict(list)
    bays: list[Bay] = []
    for index, request in sorted(enumerate(scenario.requests), key=lambda pair: pair[1].arrival):
        if request.mobile and scenario.routes:
            raise InputError(
                f"requests[{index}].mobile: a car at a charger cannot move by itself; remove the scenario's routes"
            )
        kind = _kind_for(request, sites[request.site], index)
        bay = next((bay for bay in by_kind[kind] if unplugs_at(scenario, bay.requests[-1]) <= request.arrival), None)
        if bay is None:
            if len(bays) == MAX_CHARGERS:
                raise InputError(f"requests: they need more chargers than the {MAX_CHARGERS} that a bridge takes")
            bays.append(bay := Bay(f"cp-{len(bays) + 1}", kind, []))
            by_kind[kind].append(bay)
        bay.requests.append(request)
    return bays


def _kind_for(request: Request, site: Site, index: int) -> ChargerKind:
    phases, volts = _supply_of(request, site)
    amperes = sorted({round(kw * 1000 / volts / len(phases)) for kw in request.modes_kw})
    if not LEAST_A <= amperes[-1] <= MOST_A:
        raise InputError(
            f"requests[{index}].modes_kw: its top mode is {amperes[-1]} A on each of {len(phases)} phases, "
            f"but a charger offers from {LEAST_A} to {MOST_A} A"
        )
    steps_a = {higher - lower for lower, higher in itertools.pairwise(amperes)}
    step_a = steps_a.pop() if len(steps_a) == 1 and amperes[0] >= LEAST_A else 1
    circuit = request.circuit if site.circuits else None
    return ChargerKind(site.id, circuit, phases, volts, max(LEAST_A, amperes[0]), amperes[-1], step_a)


def _supply_of(request: Request, site: Site) -> tuple[tuple[int, ...], float]:
    """The charger's phases and volts. Where the scenario leaves them open, they follow from the modes."""
    if request.amps_per_kw:
        return request.phases, 1000 / request.amps_per_kw / len(request.phases)
    if site.circuits:
        return request.phases, site.volts
    modes_w = [kw * 1000 for kw in request.modes_kw]
    step_w = round(min((b - a for a, b in itertools.pairwise(modes_w)), default=0), 3)
    is_whole = step_w and all(math.isclose(w / step_w, round(w / step_w), abs_tol=0.02) for w in modes_w)
    for phases in ((1,), (1, 2, 3)) if is_whole else ():
        if MAINS_VOLTS[0] <= step_w / len(phases) <= MAINS_VOLTS[1]:
            return phases, round(step_w / len(phases), 3)
    return (1,) if request.modes_kw[-1] <= MOST_ONE_PHASE_KW else (1, 2, 3), site.volts
