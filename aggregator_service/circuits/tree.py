"""A site's tree of circuits. Each circuit has a fuse on each phase, numbered `3 * circuit + phase - 1`."""

import math
from collections.abc import Sequence
from typing import Annotated

from msgspec import Meta, Struct

from aggregator_service.errors import InputError, suggest

PHASES = (1, 2, 3)
USUAL_VOLTS = 230.0
MAX_CIRCUITS = 1000
NA_PER_A = 10**9  # currents are summed in whole nanoamperes, so that rounding errors do not accumulate

Amperes = Annotated[float, Meta(ge=0, le=1e6)]
Volts = Annotated[float, Meta(ge=10, le=100_000)]
AmpsPerKw = Annotated[float, Meta(ge=0.001, le=1000)]


class Circuit(Struct, frozen=True, omit_defaults=True):
    id: Annotated[str, Meta(min_length=1, max_length=200)]
    max_a: Amperes
    parent: str | None = None  # None means the main fuse, which is the first circuit


class WholeSite(Circuit, frozen=True):
    """Stands in for the main fuse where a site has limits below it, but has not said what its main fuse is."""


class Wiring(Struct, frozen=True, gc=False, eq=False):
    """Where a device's current flows. `CircuitTree.wiring` gives devices that are wired alike the same object."""

    circuit: str
    phases: tuple[int, ...]
    amps_per_kw: float  # on each of its phases
    na_per_w: int  # `amps_per_kw` in nanoamperes per watt
    circuits: tuple[int, ...]  # the device's circuit and every circuit above it
    fuses: tuple[int, ...]  # the fuses of the device's phases in those circuits
    known: bool = True  # False if the phases are unknown: the whole power may then be on any one of them


class CircuitTree:
    """A site's circuits, each under its parent. Raises `InputError` if they do not form a tree.

    A tree without circuits is falsy, and every device's wiring is then None.
    """

    def __init__(self, circuits: Sequence[Circuit] = (), volts: float = USUAL_VOLTS) -> None:
        if len(circuits) > MAX_CIRCUITS:
            raise InputError(f"circuits: there are {len(circuits)}; the limit is {MAX_CIRCUITS}")
        self.circuits, self.volts = tuple(circuits), volts
        self.has_main_fuse = bool(circuits) and not isinstance(circuits[0], WholeSite)
        self.fuses_a = tuple(circuit.max_a for circuit in circuits for _ in PHASES)
        self._numbers: dict[str, int] = {}
        for number, circuit in enumerate(circuits):
            if self._numbers.setdefault(circuit.id, number) != number:
                raise InputError(f"circuits[{number}].id: {circuit.id!r} appears twice")
        self.parents = [self._parent(number) for number in range(len(circuits))]
        self.paths = [self._path(number) for number in range(len(circuits))]
        self._wirings: dict[tuple[object, ...], Wiring] = {}
        self.unknown_wiring = self.on_any_phase()

    def __bool__(self) -> bool:
        return bool(self.circuits)

    def number(self, circuit: str | None, key: str = "circuit") -> int:
        """Return a circuit's index; None means the main fuse. `key` is the setting that an error message names."""
        if circuit is None:
            return 0
        if circuit not in self._numbers:
            hint = suggest(circuit, self._numbers) or "; the site has no circuits"
            raise InputError(f"{key}: unknown circuit {circuit!r}{hint}")
        return self._numbers[circuit]

    def wiring(
        self, circuit: str | None = None, phases: tuple[int, ...] = PHASES, amps_per_kw: float | None = None
    ) -> Wiring | None:
        key = (circuit, phases, amps_per_kw)
        if key not in self._wirings:
            check_phases(phases)
            number = self.number(circuit)
            if not self:
                return None
            self._wirings[key] = self._wire(number, phases, amps_per_kw or 1000 / self.volts / len(phases), known=True)
        return self._wirings[key]

    def on_any_phase(self, circuit: str | None = None, amps_per_kw: float | None = None) -> Wiring | None:
        """Return the wiring of a device whose phases are unknown: its whole power counts on each phase."""
        key, number = (circuit, None, amps_per_kw), self.number(circuit)
        if self.has_main_fuse and key not in self._wirings:
            self._wirings[key] = self._wire(number, PHASES, amps_per_kw or 1000 / self.volts, known=False)
        return self._wirings.get(key)

    def fuse_name(self, fuse: int) -> str:
        return f"{self.circuits[fuse // 3].id}/L{fuse % 3 + 1}"

    def _wire(self, number: int, phases: tuple[int, ...], amps_per_kw: float, *, known: bool) -> Wiring:
        return Wiring(
            circuit=self.circuits[number].id,
            phases=phases,
            amps_per_kw=amps_per_kw,
            na_per_w=math.floor(amps_per_kw * NA_PER_A / 1000 + 1e-6),
            circuits=self.paths[number],
            fuses=tuple(3 * circuit + phase - 1 for circuit in self.paths[number] for phase in phases),
            known=known,
        )

    def _parent(self, number: int) -> int | None:
        parent = self.circuits[number].parent
        return None if number == 0 and parent is None else self.number(parent, f"circuits[{number}].parent")

    def _path(self, number: int) -> tuple[int, ...]:
        path = {number: None}
        while (parent := self.parents[next(reversed(path))]) is not None:
            if parent in path:
                loop = [self.circuits[n].id for n in [*list(path)[list(path).index(parent) :], parent]]
                hint = "; the first circuit is the main fuse, and has no parent" if parent == 0 else ""
                raise InputError(
                    f"circuits[{parent}].parent: {loop[0]!r} is its own ancestor ({' -> '.join(loop[:20])}){hint}"
                )
            path[parent] = None
        return tuple(path)


def check_phases(phases: Sequence[int]) -> None:
    for phase in phases:
        if phase not in PHASES:
            raise InputError(f"phases: unknown phase {phase}; expected 1, 2 or 3")
        if phases.count(phase) > 1:
            raise InputError(f"phases: phase {phase} appears twice")
    if not phases:
        raise InputError("phases: expected at least one of 1, 2 and 3")
