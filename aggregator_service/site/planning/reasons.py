"""Why a plan gives each device its mode, and which limit keeps it from more."""

from collections.abc import Collection

from aggregator_service.circuits.tree import CircuitTree, Wiring
from aggregator_service.scheduling.headroom import Headroom
from aggregator_service.scheduling.model import TOLERANCE_KW, Decision, Plan, Snapshot, Waiting
from aggregator_service.scheduling.modes import top_useful_kw
from aggregator_service.site.devices.device import Device
from aggregator_service.site.planning.kept_modes import KeptModes


class Reasons:
    def __init__(
        self,
        tree: CircuitTree,
        site: Snapshot,
        kept: KeptModes,
        plan: Plan,
        served_last: Collection[str],
        decision: Decision | None,
    ) -> None:
        self._tree, self._hours, self._kept = tree, site.slot_hours, kept
        self._before = Headroom(site)
        self._after = Headroom.after(site, plan) if tree else self._before
        self._served_last, self._decision = served_last, decision
        # For each wiring: the most that it could have, what limits that, and what limits it under the plan.
        self._limits: dict[Wiring | None, tuple[float, str, str]] = {None: (site.cap_kw, "", "")}

    def of(self, device: Device, request: Waiting, mode_kw: float) -> tuple[str, str]:
        """The reason, and at a site with circuits the limit that binds."""
        kept, wiring = self._kept, request.wiring
        if wiring and wiring not in self._limits:
            names = self._binding(self._before, wiring), self._binding(self._after, wiring)
            self._limits[wiring] = (self._before.for_kw(wiring), *names)
        most_kw, ceiling, limit = self._limits[wiring]
        if not mode_kw and device.overdraw.on_any_grant_w:
            return "overdraw", limit
        if not mode_kw and request.modes_kw[0] > most_kw + TOLERANCE_KW:
            return "too_big", ceiling
        if device.id in self._served_last:
            return ("unused", "") if request.is_idle else ("impossible", ceiling)
        if device.id in kept.resting:
            return "min_off", ""
        is_short = mode_kw < top_useful_kw(request, self._hours)
        if is_short and self._decision:
            limit = self._decision.held_by(request, mode_kw) or limit
        if kept.reasons.get(device.id) and round(mode_kw * 1000) == kept.floors_w[device.id]:
            return kept.reasons[device.id], limit if is_short else ""
        if is_short:
            return "sharing" if mode_kw else "waiting", limit
        if device.target_w == device.underdraw.ceiling_w:
            return "unused", ""
        return "top" if mode_kw == request.modes_kw[-1] else "finishing", ""

    def _binding(self, room: Headroom, wiring: Wiring) -> str:
        return "cap" if (fuse := room.binding_fuse(wiring)) is None else self._tree.fuse_name(fuse)
