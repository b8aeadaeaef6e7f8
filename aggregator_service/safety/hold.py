"""What the ledger knows of one device: everything that may be flowing through it."""

from dataclasses import dataclass, field

from aggregator_service.circuits.tree import Wiring

Power = tuple[Wiring | None, int]  # watts, and the phases that they are on
Currents = tuple[int, int, int]  # nanoamperes on each phase


@dataclass(slots=True)
class Lease:
    """That which answers one boot's latest report."""

    wiring: Wiring | None
    terminals: tuple[int, ...] = ()  # from which the wiring follows
    seq: int = -1
    ends_ms: float = 0
    long_ms: float = 0  # its length, if that is more than the site's own; infinite for a mode that does not end
    granted_w: int = 0  # the highest mode that may be in force
    latest_w: int = 0  # the mode of the latest grant
    drawn_w: int = 0


@dataclass(slots=True)
class Hold:
    wiring: Wiring | None
    held_w: int = 0
    held_na: Currents = (0, 0, 0)
    promised_w: int = 0  # the part that a restart must hold for one of the site's leases
    safe_w: int = 0
    settle_ms: int = 0
    boots: dict[str, Lease] = field(default_factory=dict)
    fading: dict[Power, float] = field(default_factory=dict)  # power that may still flow -> until when

    def promised(self) -> int:
        """All but the device's own readings and its long leases, as watts on all of its phases."""
        powers = [*self.fading, *((b.wiring, b.granted_w) for b in self.boots.values() if not b.long_ms)]
        whole = self.wiring
        return max([self.safe_w, *(w * own.na_per_w // whole.na_per_w if own and whole else w for own, w in powers)])

    def highest(self) -> tuple[int, Currents]:
        powers = [(self.wiring, self.safe_w), *self.fading]
        powers += [(boot.wiring, max(boot.granted_w, boot.drawn_w)) for boot in self.boots.values()]
        currents_na = [0, 0, 0]
        for wiring, power_w in powers:
            for phase in wiring.phases if wiring else ():
                currents_na[phase - 1] = max(currents_na[phase - 1], power_w * (wiring.na_per_w if wiring else 0))
        return max(power_w for _, power_w in powers), (currents_na[0], currents_na[1], currents_na[2])


def covered_w(power_w: int, old: Wiring | None, new: Wiring | None) -> int:
    """The most on other phases that takes no more current anywhere."""
    if not (old and new):
        return power_w
    return -(-power_w * old.na_per_w // new.na_per_w) if set(new.phases) <= set(old.phases) else 0
