"""An offline replay that keeps pace with a live run: what another policy would have made of the same requests."""

from collections import defaultdict
from collections.abc import Mapping

from msgspec.structs import replace

from aggregator_service.scheduling.model import Policy
from sim_devices.replay.offline import Replay
from sim_devices.scenarios.progress import Progress
from sim_devices.scenarios.scenario import Request, Scenario


class Shadow:
    def __init__(self, world: Scenario, policy: Policy) -> None:
        """`world` gives the sites and routes."""
        self.slot = 0
        self.late_kwh = 0.0
        self._replay = Replay(world, policy)
        self._due: dict[int, list[Progress]] = defaultdict(list)
        self._count = 0

    def add(self, request: Request) -> None:
        """Add a request that arrives in the present slot, keeping its time from arrival to deadline."""
        self._count += 1
        deadline = self.slot + request.deadline - request.arrival
        progress = Progress(
            replace(request, id=f"{self._count:09}", arrival=self.slot, deadline=deadline, departure=None)
        )
        self._replay.coming[self.slot].append(progress)
        self._due[deadline].append(progress)

    def end_slot(self, caps_kw: Mapping[str, float]) -> None:
        for site, cap_kw in caps_kw.items():
            self._replay.sites[site].site = replace(self._replay.sites[site].site, cap_kw=cap_kw)
        self._replay.play(self.slot)
        self._replay.rows.clear()
        self.slot += 1
        self.late_kwh += sum(progress.remaining_kwh for progress in self._due.pop(self.slot, ()))
