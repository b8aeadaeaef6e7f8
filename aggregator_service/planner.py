"""Between the live site and a pure policy: devices become a snapshot, and the plan becomes their targets."""

from collections.abc import Iterable

from aggregator_service.device import Device
from aggregator_service.messages import Request
from aggregator_service.scheduling.model import Snapshot, Waiting
from aggregator_service.scheduling.policies import policy_named
from aggregator_service.site_settings import SiteSettings

MS_PER_HOUR = 3_600_000


class Planner:
    def __init__(self, settings: SiteSettings) -> None:
        self._settings = settings
        self._policy = policy_named(settings.policy)
        self.spare_w = 0
        self.late = 0

    def plan(self, devices: Iterable[Device], available_w: int, now_ms: int) -> list[Device]:
        """Share what is available beyond the safe modes. Returns the devices that must hear of a change."""
        needs = [(device, need) for device in devices if (need := device.need)]
        floors_w = {device.id: device.safe_w if available_w >= 0 else 0 for device, _ in needs}
        available_w = max(0, available_w)
        requests = [self._waiting(device, need, now_ms) for device, need in needs]
        plan = self._policy.plan(
            Snapshot(available_w / 1000, self._settings.slot_ms / MS_PER_HOUR, [r for r in requests if r.modes_kw])
        )
        self.spare_w, self.late, changed = available_w, 0, []
        for (device, need), waiting in zip(needs, requests, strict=True):
            share_w = round(plan.get(device.id, 0) * 1000)
            target_w = floors_w[device.id] + share_w
            move = "when_late" if self._policy.moves == "when_late" and need.mobile and not target_w else ""
            if (target_w, move, True) != (device.target_w, device.move, device.planned):
                changed.append(device)
            device.target_w, device.move, device.planned = target_w, move, True
            device.reason = "served" if target_w else "waiting"
            self.spare_w -= share_w
            self.late += waiting.due_slots <= 0
        return changed

    def _waiting(self, device: Device, need: Request, now_ms: int) -> Waiting:
        elapsed_ms = (now_ms - device.received_ms) * self._settings.speed
        since_wh = min(need.remaining_wh - 1, device.draw_w * elapsed_ms // MS_PER_HOUR)
        return Waiting(
            device.id,
            (need.remaining_wh - since_wh) / 1000,
            need.energy_wh / 1000,
            (need.due_ms - elapsed_ms) / self._settings.slot_ms,
            tuple((mode_w - device.safe_w) / 1000 for mode_w in sorted(need.modes_w) if mode_w > device.safe_w),
            need.criticality,
            need.mobile,
            (need.onboard_wh + since_wh) / 1000,
            device.granted_w / 1000,
        )
