"""The most that a site's devices may draw: in all, and through each fuse."""

from collections.abc import Sequence

from msgspec import Struct

from aggregator_service.circuits.tally import Tally
from aggregator_service.circuits.tree import Wiring


class Limits(Struct, frozen=True):
    cap_w: int
    fuses_na: tuple[int, ...] = ()

    def room(
        self, taken: Tally, wiring: Wiring | None, own_w: int = 0, own_na: Sequence[int] = (0, 0, 0)
    ) -> tuple[int, int | None]:
        """Return the watts that a device could have, and the fuse that limits them (None if the cap does).

        `own_w` and `own_na` are the device's own part of `taken`, which counts as free for that device.
        """
        room_w, binding = self.cap_w - taken.total_w + own_w, None
        if wiring:
            for fuse in wiring.fuses:
                if (
                    fuse_w := (self.fuses_na[fuse] - taken.fuses_na[fuse] + own_na[fuse % 3]) // wiring.na_per_w
                ) < room_w:
                    room_w, binding = fuse_w, fuse
        return room_w, binding

    def is_below(self, other: "Limits") -> bool:
        """Whether the cap, or any fuse's limit, is lower than in `other`."""
        return self.cap_w < other.cap_w or any(map(int.__lt__, self.fuses_na, other.fuses_na))

    def hold(self, taken: Tally) -> bool:
        """Whether `taken` fits under the cap and on every fuse."""
        return taken.total_w <= self.cap_w and all(map(int.__le__, taken.fuses_na, self.fuses_na))
