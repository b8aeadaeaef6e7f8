"""The scenario file, format 1: sites, routes and requests over a number of slots."""

import json
from collections.abc import Iterable
from datetime import datetime
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import Annotated, Any

import msgspec
from msgspec import Meta, Struct, field
from msgspec.structs import force_setattr

from aggregator_service.circuits.tree import (
    PHASES,
    USUAL_VOLTS,
    AmpsPerKw,
    Circuit,
    CircuitTree,
    Volts,
    Wiring,
    check_phases,
)
from aggregator_service.errors import InputError, suggest
from aggregator_service.protocol.units import Amount
from aggregator_service.settings.documents import read_json, to_record
from aggregator_service.settings.files import write_atomically

FORMAT = 1
MAX_SLOTS = 5_000_000
MAX_REQUESTS = 2_000_000
MAX_SITES = 10_000
SILENT_RULE = "a request has both `deadline` and `energy_kwh`, or neither and then both `departure` and `full_kwh`"

Id = Annotated[str, Meta(min_length=1, max_length=200)]
Slot = Annotated[int, Meta(ge=0, le=2 * MAX_SLOTS)]


Signed = Annotated[float, Meta(ge=-1e6, le=1e6)]


class Site(Struct, frozen=True, omit_defaults=True, dict=True):
    id: Id
    cap_kw: Amount | tuple[Amount, ...]
    circuits: tuple[Circuit, ...] = ()
    volts: Volts = USUAL_VOLTS
    other_kw: Signed | tuple[Signed, ...] = 0.0  # other load less own generation
    price_per_kwh: Signed | tuple[Signed, ...] = 0.0
    export_per_kwh: Signed | tuple[Signed, ...] = 0.0
    demand_charge_per_kw: Amount = 0.0

    def __post_init__(self) -> None:
        CircuitTree(self.circuits, self.volts)

    @cached_property
    def tree(self) -> CircuitTree:
        return CircuitTree(self.circuits, self.volts)

    def cap_at(self, slot: int) -> float:
        return self.cap_kw[slot] if isinstance(self.cap_kw, tuple) else self.cap_kw

    def other_at(self, slot: int) -> float:
        return self.other_kw[slot] if isinstance(self.other_kw, tuple) else self.other_kw

    def price_at(self, slot: int) -> float:
        return self.price_per_kwh[slot] if isinstance(self.price_per_kwh, tuple) else self.price_per_kwh

    def export_at(self, slot: int) -> float:
        return self.export_per_kwh[slot] if isinstance(self.export_per_kwh, tuple) else self.export_per_kwh

    @property
    def is_priced(self) -> bool:
        return bool(self.price_per_kwh or self.export_per_kwh or self.demand_charge_per_kw)

    @property
    def own_peak_kw(self) -> float:
        """The highest import without the devices."""
        return max(0.0, max(self.other_kw) if isinstance(self.other_kw, tuple) else self.other_kw)

    def left_kw(self, slot: int) -> float:
        """The power left for devices: the cap less the other load. Export does not raise it."""
        other_kw = self.other_at(slot)
        return max(0.0, round(self.cap_at(slot) - other_kw, 9)) if other_kw > 0 else self.cap_at(slot)

    def left_a(self, slot: int) -> tuple[float, ...]:
        """The current left for devices on each fuse: its rating, less the other load on the main fuse."""
        if not self.circuits:
            return ()
        main_a = max(0.0, self.circuits[0].max_a - max(0.0, self.other_at(slot)) * 1000 / self.volts / 3)
        return (main_a, main_a, main_a, *self.tree.fuses_a[3:])


class Route(Struct, frozen=True):
    origin: Id = field(name="from")
    to: Id
    slots: Annotated[int, Meta(ge=1, le=MAX_SLOTS)]
    kwh: Amount


class Request(Struct, frozen=True, omit_defaults=True, gc=False):
    id: Id
    site: Id
    arrival: Slot
    deadline: Slot
    energy_kwh: Annotated[float, Meta(gt=0, le=1e6)]
    modes_kw: Annotated[tuple[Annotated[float, Meta(ge=0.001, le=1e6)], ...], Meta(min_length=1, max_length=64)]
    criticality: Annotated[float, Meta(ge=0, le=100)] = 1.8
    mobile: bool = False
    initial_kwh: Amount = 0.0
    departure: Slot | None = None
    circuit: Id | None = None
    phases: tuple[int, ...] = PHASES
    amps_per_kw: AmpsPerKw | None = None
    full_kwh: Annotated[float, Meta(gt=0, le=1e6)] | None = None
    tag: Annotated[str, Meta(max_length=64)] = ""
    silent: bool = False  # the driver stated nothing: `deadline` and `energy_kwh` are the truth, which no policy sees

    def __post_init__(self) -> None:
        force_setattr(self, "modes_kw", tuple(sorted(set(self.modes_kw))))
        if self.phases is not PHASES:
            check_phases(self.phases)
        if self.silent:
            self._check_silent()
        for name, slot in (("departure", self.departure), ("deadline", self.deadline)):
            if slot is not None and slot <= self.arrival:
                raise InputError(f"{name}: {slot} must be after the arrival, {self.arrival}")

    def _check_silent(self) -> None:
        for name, value in (("departure", self.departure), ("full_kwh", self.full_kwh)):
            if value is None:
                raise InputError(f"{name}: missing; {SILENT_RULE}")
        if (self.deadline, self.energy_kwh) != (self.departure, self.full_kwh):
            raise InputError("silent: `deadline` must equal `departure`, and `energy_kwh` must equal `full_kwh`")

    @property
    def need_kwh(self) -> float:
        return self.energy_kwh if self.full_kwh is None else min(self.energy_kwh, self.full_kwh)

    def wiring_at(self, site: Site, *, has_moved: bool) -> Wiring | None:
        """The request's wiring at `site`, or None if the site has no circuits. After a move it is on the main fuse."""
        return (
            site.tree.wiring(None if has_moved else self.circuit, self.phases, self.amps_per_kw)
            if site.circuits
            else None
        )


class Scenario(Struct, frozen=True, omit_defaults=True, kw_only=True):
    format: int
    slot_minutes: Annotated[float, Meta(ge=0.01, le=1440)]
    slots: Annotated[int, Meta(ge=1, le=MAX_SLOTS)]
    start: str | None = None
    worth_per_kwh: Amount | None = None
    sites: Annotated[tuple[Site, ...], Meta(min_length=1, max_length=MAX_SITES)]
    routes: tuple[Route, ...] = ()
    requests: Annotated[tuple[Request, ...], Meta(max_length=MAX_REQUESTS)]

    def __post_init__(self) -> None:
        _check_start(self.start)
        _check_unique("sites", "id", (site.id for site in self.sites))
        _check_unique("requests", "id", (request.id for request in self.requests))
        _check_unique("routes", "to", (f"{route.origin} -> {route.to}" for route in self.routes))
        _check_references(self)

    @property
    def slot_hours(self) -> float:
        return self.slot_minutes / 60

    @property
    def has_money(self) -> bool:
        return self.worth_per_kwh is not None or any(site.is_priced for site in self.sites)

    @property
    def scored_worth_per_kwh(self) -> float:
        return 1.0 if self.worth_per_kwh is None else self.worth_per_kwh

    def routes_from(self) -> dict[str, list[Route]]:
        """Each site's routes, the cheapest first, ties to the lower site id."""
        routes: dict[str, list[Route]] = {site.id: [] for site in self.sites}
        for route in sorted(self.routes, key=lambda route: (route.kwh, route.to)):
            routes[route.origin].append(route)
        return routes

    def leaves_at(self, request: Request) -> int:
        """The boundary from which the request can neither draw nor move."""
        return self.slots if request.departure is None else min(request.departure, self.slots)

    def scored_until(self, request: Request) -> int:
        """The last boundary at which what remains of the request adds to the loss."""
        return min(self.slots, max(request.deadline, self.leaves_at(request)))


def _check_start(start: str | None) -> None:
    try:
        if start is not None:
            datetime.fromisoformat(start)
    except ValueError:
        raise InputError(f"start: {start!r} is not an ISO 8601 time such as 2025-03-01T08:00:00+01:00") from None


def _check_unique(section: str, key: str, values: Iterable[str]) -> None:
    seen: set[str] = set()
    for index, value in enumerate(values):
        if value in seen:
            raise InputError(f"{section}[{index}].{key}: {value!r} appears twice")
        seen.add(value)


def _check_references(scenario: Scenario) -> None:
    sites = {site.id: site for site in scenario.sites}
    for index, site in enumerate(scenario.sites):
        for key in ("cap_kw", "other_kw", "price_per_kwh", "export_per_kwh"):
            if isinstance(values := getattr(site, key), tuple) and len(values) != scenario.slots:
                raise InputError(f"sites[{index}].{key}: {len(values)} values for {scenario.slots} slots")
    for index, route in enumerate(scenario.routes):
        for key, end in (("from", route.origin), ("to", route.to)):
            if end not in sites:
                raise InputError(f"routes[{index}].{key}: unknown site {end!r}{suggest(end, sites)}")
        if route.origin == route.to:
            raise InputError(f"routes[{index}].to: the route leads back to {route.to!r}")
    for index, request in enumerate(scenario.requests):
        if request.site not in sites:
            raise InputError(f"requests[{index}].site: unknown site {request.site!r}{suggest(request.site, sites)}")
        if request.circuit is not None:
            sites[request.site].tree.number(request.circuit, f"requests[{index}].circuit")
        if request.arrival >= scenario.slots:
            raise InputError(f"requests[{index}].arrival: {request.arrival} is past the last slot")


def parse_scenario(data: Any, source: object = "scenario") -> Scenario:
    """A checked scenario from the plain dicts and lists of its JSON."""
    if isinstance(data, dict) and data.get("format", FORMAT) != FORMAT:
        raise InputError(f"{source}: format: this release reads format {FORMAT}, not {data['format']!r}")
    if isinstance(data, dict) and isinstance(requests := data.get("requests"), list | tuple):
        data = data | {"requests": [_with_truth(row) if _states_nothing(row) else row for row in requests]}
    try:
        return to_record(data, Scenario, source, allow_extra_keys=True)
    except InputError as error:
        if str(error).endswith(("missing field `deadline`", "missing field `energy_kwh`")):
            raise InputError(f"{error}; {SILENT_RULE}") from error
        raise


def _states_nothing(row: object) -> bool:
    return isinstance(row, dict) and "deadline" not in row and "energy_kwh" not in row


def _with_truth(row: dict[str, Any]) -> dict[str, Any]:
    """A silent request's fields. Where the truth is missing, a 1 stands in so that `Request` names the missing key."""
    deadline, energy_kwh = (1 if row.get(key) is None else row[key] for key in ("departure", "full_kwh"))
    return row | {"deadline": deadline, "energy_kwh": energy_kwh, "silent": True}


def load_scenario(path: str | PathLike[str]) -> Scenario:
    return parse_scenario(read_json(Path(path)), path)


def scenario_text(scenario: Scenario) -> str:
    """The scenario as JSON with one site, route or request a line, so that it reads and diffs well."""
    entries, data = [], msgspec.to_builtins(scenario)
    for row in data["requests"]:
        if row.pop("silent", False):
            del row["deadline"], row["energy_kwh"]
    for key, value in data.items():
        if isinstance(value, tuple | list) and value:
            rows = ",\n".join(f"    {json.dumps(row, ensure_ascii=False)}" for row in value)
            entries.append(f'  "{key}": [\n{rows}\n  ]')
        else:
            entries.append(f'  "{key}": {json.dumps(value)}')
    return "{\n" + ",\n".join(entries) + "\n}\n"


def save_scenario(scenario: Scenario, path: str | PathLike[str]) -> None:
    write_atomically(Path(path), scenario_text(scenario))
