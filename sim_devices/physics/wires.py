"""A random tree of circuits, and the true current through each fuse. The sums here share no code with a site's."""

import random
from collections.abc import Iterable

from msgspec import Struct

from aggregator_service.circuits.tree import Circuit
from aggregator_service.settings.wiring import WiringSettings

VOLTS = 230

Fuse = tuple[str, int]  # a circuit and a phase


class Outlet(Struct, frozen=True):
    """The circuit and phases that a load is really on. Its power is spread evenly over the phases."""

    circuit: str
    phases: tuple[int, ...]


class Wires:
    def __init__(self, circuits: Iterable[Circuit]) -> None:
        self.circuits = tuple(circuits)
        self.main = self.circuits[0].id
        self.max_w: dict[Fuse, float] = {(c.id, p): c.max_a * VOLTS for c in self.circuits for p in (1, 2, 3)}
        self._parents = {circuit.id: circuit.parent or self.main for circuit in self.circuits[1:]}
        self._fuses: dict[Outlet, list[Fuse]] = {}

    @classmethod
    def random_tree(cls, rng: random.Random, main_a: Iterable[float], branch_a: Iterable[float]) -> "Wires":
        circuits = [Circuit("main", rng.choice(list(main_a)))]
        for number in range(rng.randint(0, 3)):
            circuits.append(Circuit(f"c{number}", rng.choice(list(branch_a)), rng.choice(circuits).id))
        return cls(circuits)

    def random_outlet(self, rng: random.Random) -> tuple[Outlet, WiringSettings | None]:
        """A random outlet, and the wiring that the site is told. An outlet on the main fuse may have none (None)."""
        outlet = Outlet(rng.choice(self.circuits).id, rng.choice(((1,), (1,), (2,), (3,), (1, 2, 3), (1, 2, 3))))
        is_unknown = outlet.circuit == self.main and rng.random() < 0.2
        return outlet, None if is_unknown else WiringSettings(outlet.circuit, outlet.phases)

    def fuses(self, outlet: Outlet) -> list[Fuse]:
        if outlet not in self._fuses:
            path = [outlet.circuit]
            while path[-1] != self.main:
                path.append(self._parents[path[-1]])
            self._fuses[outlet] = [(circuit, phase) for circuit in path for phase in outlet.phases]
        return self._fuses[outlet]

    def flows_w(self, loads: Iterable[tuple[Outlet, float]]) -> dict[Fuse, float]:
        """Each fuse's current, times the volts."""
        flows_w = dict.fromkeys(self.max_w, 0.0)
        for outlet, power_w in loads:
            for fuse in self.fuses(outlet) if power_w else ():
                flows_w[fuse] += power_w / len(outlet.phases)
        return flows_w
