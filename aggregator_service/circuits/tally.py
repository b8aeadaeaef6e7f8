"""Power added up for a whole site, for each circuit, and as current through each fuse."""

from collections.abc import Sequence

from aggregator_service.circuits.tree import CircuitTree, Wiring


class Tally:
    def __init__(self, tree: CircuitTree) -> None:
        self.total_w = 0
        self.changes = 0
        self.circuits_w = [0] * len(tree.circuits)
        self.fuses_na = [0] * len(tree.fuses_a)

    def add_phases(self, wiring: Wiring | None, power_w: int, phases_na: Sequence[int]) -> None:
        """Add a draw that is uneven over the three phases."""
        self.total_w += power_w
        self.changes += 1
        for circuit in wiring.circuits if wiring else ():
            self.circuits_w[circuit] += power_w
            for phase, current_na in enumerate(phases_na):
                self.fuses_na[3 * circuit + phase] += current_na

    def add(self, wiring: Wiring | None, power_w: int) -> None:
        """Add a device's power to the total, its circuits and its fuses. Negative power subtracts."""
        self.total_w += power_w
        self.changes += power_w != 0
        if wiring and power_w:
            for circuit in wiring.circuits:
                self.circuits_w[circuit] += power_w
            current_na = power_w * wiring.na_per_w
            for fuse in wiring.fuses:
                self.fuses_na[fuse] += current_na
