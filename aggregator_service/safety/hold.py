"""The ledger's record of one device: all the power that the device may be drawing."""

from dataclasses import dataclass, field

from aggregator_service.circuits.tree import Wiring

Power = tuple[Wiring | None, int]  # the wiring that the power flows through, and the watts
Currents = tuple[int, int, int]  # nanoamperes on each phase


@dataclass(slots=True)
class Lease:
    """The lease granted to one run (boot) of a device, renewed by each of its reports."""

    wiring: Wiring | None
    terminals: tuple[int, ...] = ()  # the terminals that the device reports using, which determine `wiring`
    seq: int = -1
    ends_ms: float = 0
    long_ms: float = 0  # the lease's length if longer than the site's usual lease; infinite if the mode never ends
    granted_w: int = 0  # the highest mode that may be in force
    latest_w: int = 0  # the mode of the latest grant
    drawn_w: int = 0


@dataclass(slots=True)
class Hold:
    """The power that is set aside for one device: the highest of its leases, safe mode and fading grants."""

    wiring: Wiring | None
    held_w: int = 0
    held_na: Currents = (0, 0, 0)
    promised_w: int = 0  # the part that must stay held for one ordinary lease after the site restarts
    safe_w: int = 0
    settle_ms: int = 0
    boots: dict[str, Lease] = field(default_factory=dict)
    fading: dict[Power, float] = field(default_factory=dict)  # power that may still flow -> until when

    def promised(self) -> int:
        """Return the hold without the device's reported draw and long leases, as watts on all of its phases."""
        powers = [*self.fading, *((b.wiring, b.granted_w) for b in self.boots.values() if not b.long_ms)]
        whole = self.wiring
        return max([self.safe_w, *(w * own.na_per_w // whole.na_per_w if own and whole else w for own, w in powers)])

    def highest(self) -> tuple[int, Currents]:
        """Return the most that the device may be drawing: in watts, and as a current on each phase."""
        powers = [(self.wiring, self.safe_w), *self.fading]
        powers += [(boot.wiring, max(boot.granted_w, boot.drawn_w)) for boot in self.boots.values()]
        currents_na = [0, 0, 0]
        for wiring, power_w in powers:
            for phase in wiring.phases if wiring else ():
                currents_na[phase - 1] = max(currents_na[phase - 1], power_w * (wiring.na_per_w if wiring else 0))
        return max(power_w for _, power_w in powers), (currents_na[0], currents_na[1], currents_na[2])


def covered_w(power_w: int, old: Wiring | None, new: Wiring | None) -> int:
    """Return the most power on the `new` wiring that loads no phase more than `power_w` did on the `old`."""
    if not (old and new):
        return power_w
    return -(-power_w * old.na_per_w // new.na_per_w) if set(new.phases) <= set(old.phases) else 0
