"""What a plan has left under the cap and on each fuse."""

from aggregator_service.circuits.tree import Wiring
from aggregator_service.scheduling.model import Plan, Snapshot


class Headroom:
    def __init__(self, site: Snapshot) -> None:
        self.spare_kw = site.cap_kw
        self.fuses_a = list(site.fuses_a)

    @classmethod
    def after(cls, site: Snapshot, plan: Plan) -> "Headroom":
        room = cls(site)
        for request in site.requests:
            if kw := plan.get(request.id):
                room.take(request.wiring, kw)
        return room

    def for_kw(self, wiring: Wiring | None) -> float:
        """The most that a request with this wiring could add."""
        if wiring is None:
            return self.spare_kw
        return min(self.spare_kw, min(map(self.fuses_a.__getitem__, wiring.fuses)) / wiring.amps_per_kw)

    def take(self, wiring: Wiring | None, kw: float) -> None:
        self.spare_kw -= kw
        if wiring:
            fuses_a, amps = self.fuses_a, kw * wiring.amps_per_kw
            for fuse in wiring.fuses:
                fuses_a[fuse] -= amps

    def binding_fuse(self, wiring: Wiring) -> int | None:
        """The fuse that leaves this wiring least, or None if the cap leaves less still."""
        fuse = min(wiring.fuses, key=self.fuses_a.__getitem__)
        return fuse if self.fuses_a[fuse] / wiring.amps_per_kw < self.spare_kw else None
