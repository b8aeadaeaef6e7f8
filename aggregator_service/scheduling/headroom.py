"""What a plan has left under the cap and on each fuse."""

from msgspec.structs import replace

from aggregator_service.circuits.tree import Wiring
from aggregator_service.scheduling.model import TOLERANCE_KW, Plan, Snapshot


class Headroom:
    __slots__ = ("_most_kw", "fuses_a", "spare_kw")

    def __init__(self, site: Snapshot) -> None:
        self.spare_kw = site.cap_kw
        self.fuses_a = list(site.fuses_a)
        self._most_kw: dict[Wiring, float] = {}  # each wiring's last computed fuse headroom, which only falls

    @classmethod
    def after(cls, site: Snapshot, plan: Plan) -> "Headroom":
        room = cls(site)
        for request in site.requests:
            if kw := plan.get(request.id):
                room.take(request.wiring, kw)
        return room

    def copy(self) -> "Headroom":
        room = Headroom.__new__(Headroom)
        room.spare_kw, room.fuses_a, room._most_kw = self.spare_kw, self.fuses_a.copy(), {}
        return room

    def for_kw(self, wiring: Wiring | None, least_kw: float = 0.0) -> float:
        """The most that a request with this wiring could add. Below `least_kw` the answer need not be exact."""
        if wiring is None:
            return self.spare_kw
        if (kw := self._most_kw.get(wiring, least_kw)) >= least_kw - TOLERANCE_KW:
            fuses_a, least_a = self.fuses_a, 1e18
            for fuse in wiring.fuses:  # twice as fast as min()
                if fuses_a[fuse] < least_a:
                    least_a = fuses_a[fuse]
            kw = self._most_kw[wiring] = least_a / wiring.amps_per_kw
        return kw if kw < self.spare_kw else self.spare_kw

    def take(self, wiring: Wiring | None, kw: float) -> None:
        self.spare_kw -= kw
        if wiring is not None:
            fuses_a, amps = self.fuses_a, kw * wiring.amps_per_kw
            for fuse in wiring.fuses:
                fuses_a[fuse] -= amps

    def binding_fuse(self, wiring: Wiring) -> int | None:
        """Return the fuse with the least headroom for this wiring, or None if the cap has even less."""
        fuse = min(wiring.fuses, key=self.fuses_a.__getitem__)
        return fuse if self.fuses_a[fuse] / wiring.amps_per_kw < self.spare_kw else None


def spare_for_guests_kw(site: Snapshot, plan: Plan) -> float:
    """What a plan leaves for a request that comes from elsewhere, on three phases of the main fuse."""
    if not site.fuses_a:
        return site.cap_kw - sum(plan.values())
    room = Headroom.after(site, plan)
    return min(room.spare_kw, 3 * min(room.fuses_a[:3]) * site.volts / 1000)


def within_main_fuse(site: Snapshot) -> Snapshot:
    """Return the snapshot with its caps lowered to about what the main fuse carries.

    Forecasts need this, since they model only one limit.
    """
    if not site.fuses_a:
        return site
    amps_per_kw = [r.wiring.amps_per_kw * len(r.wiring.phases) for r in site.requests if r.wiring]
    most_kw = round(sum(site.fuses_a[:3]) / min(amps_per_kw, default=1000 / site.volts), 3)
    return replace(
        site, cap_kw=min(site.cap_kw, most_kw), later_caps_kw=[min(kw, most_kw) for kw in site.later_caps_kw]
    )
