"""Between the live site and a pure policy: devices become a snapshot, and the plan becomes their targets."""

import math
from collections.abc import Iterable, Sequence
from functools import lru_cache

from aggregator_service.device import Device
from aggregator_service.messages import MAX_TIME_MS, Request
from aggregator_service.scheduling.lookahead.forecast import History
from aggregator_service.scheduling.model import Arrival, Snapshot, Waiting
from aggregator_service.scheduling.modes import top_useful_kw
from aggregator_service.scheduling.outlook import project
from aggregator_service.scheduling.policies import policy_named
from aggregator_service.site_settings import SiteSettings

MS_PER_HOUR = 3_600_000


def as_waiting(
    device: str, request: Request, since_wh: int, elapsed_ms: int, slot_ms: int, floor_w: int = 0, mode_w: int = 0
) -> Waiting:
    """The request `elapsed_ms` after it was sent, having drawn `since_wh`. Its modes count from the floor."""
    return Waiting(
        device,
        max(1, request.remaining_wh - since_wh) / 1000,
        request.energy_wh / 1000,
        (request.due_ms - elapsed_ms) / slot_ms,
        _modes_kw(request.modes_w, floor_w),
        request.criticality,
        request.mobile,
        (request.onboard_wh + since_wh) / 1000,
        max(0, mode_w - floor_w) / 1000,
    )


@lru_cache(maxsize=4096)
def _modes_kw(modes_w: tuple[int, ...], floor_w: int) -> tuple[float, ...]:
    return tuple((mode_w - floor_w) / 1000 for mode_w in sorted(set(modes_w)) if mode_w > floor_w)


class Planner:
    def __init__(self, settings: SiteSettings) -> None:
        self.policy = policy_named(settings.policy)
        self.spare_w = 0
        self.late = 0
        self._settings = settings
        self._history = History()
        self._planned_ms: int | None = None

    def note_arrival(self, request: Request, now_ms: int) -> None:
        if request.due_ms > 0:
            window = request.due_ms / self._settings.slot_ms
            self._history.add(Arrival(self._slot(now_ms), window, request.remaining_wh / 1000))

    def snapshot(self, devices: Iterable[Device], caps_w: Sequence[int], now_ms: int) -> Snapshot:
        """`caps_w` is what is available beyond the safe modes, in this slot and as far ahead as known."""
        speed, slot_ms, slot = self._settings.speed, self._settings.slot_ms, self._slot(now_ms)
        requests = []
        for device in devices:
            if need := device.need:
                elapsed_ms = (now_ms - device.received_ms) * speed
                since_wh = device.draw_w * elapsed_ms // MS_PER_HOUR
                waiting = as_waiting(device.id, need, since_wh, elapsed_ms, slot_ms, device.safe_w, device.earlier_w)
                if waiting.modes_kw:
                    requests.append(waiting)
        cap_kw, *later_kw = (max(0, cap_w) / 1000 for cap_w in caps_w)
        return Snapshot(cap_kw, slot_ms / MS_PER_HOUR, requests, slot, self._history.recent(slot), later_kw)

    def plan(self, devices: dict[str, Device], caps_w: Sequence[int], now_ms: int) -> list[Device]:
        """Set every device's target and outlook. Returns the devices that must hear of a change."""
        if now_ms != self._planned_ms:  # a replay plans several times at one instant, and must get the same plan
            self._planned_ms = now_ms
            for device in devices.values():
                device.earlier_w = device.target_w
        site = self.snapshot(devices.values(), caps_w, now_ms)
        plan = self.policy.plan(site)
        finish_slots, shortfall_kwh = (values.tolist() for values in project(site, plan, self.policy.order))
        self.spare_w = round((site.cap_kw - sum(plan.values())) * 1000)
        self.late = sum(request.due_slots <= 0 for request in site.requests)
        real_slot_ms, changed = self._settings.slot_ms / self._settings.speed, []
        for request, slots, short_kwh in zip(site.requests, finish_slots, shortfall_kwh, strict=True):
            device, share_kw = devices[request.id], plan.get(request.id, 0)
            told = device.summary()
            device.target_w = (device.safe_w if caps_w[0] >= 0 else 0) + round(share_kw * 1000)
            device.may_move = self.policy.moves == "when_late" and request.mobile and not share_kw
            device.reason = _reason(request, share_kw, site)
            device.finish_ms = now_ms + min(MAX_TIME_MS, round(slots * real_slot_ms)) if slots < math.inf else None
            device.shortfall_wh, device.planned = round(short_kwh * 1000), True
            if device.summary() != told:
                changed.append(device)
        for device in devices.values():
            if not device.planned:
                device.target_w, device.reason, device.planned = device.safe_w, "top", True
                changed.append(device)
        return changed

    def _slot(self, now_ms: int) -> float:
        return now_ms * self._settings.speed / self._settings.slot_ms


def _reason(request: Waiting, share_kw: float, site: Snapshot) -> str:
    if not share_kw:
        return "too_big" if request.modes_kw[0] > site.cap_kw else "waiting"
    if share_kw < top_useful_kw(request, site.slot_hours):
        return "sharing"
    return "top" if share_kw == request.modes_kw[-1] else "finishing"
