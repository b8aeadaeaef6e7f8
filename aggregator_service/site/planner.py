"""Between the live site and a pure policy: devices become a snapshot, and the plan becomes their targets."""

import logging
import math
from functools import lru_cache

from aggregator_service.protocol.messages import MAX_ENERGY_WH, MAX_TIME_MS, Request
from aggregator_service.protocol.units import MS_PER_HOUR
from aggregator_service.scheduling.lookahead.forecast import History
from aggregator_service.scheduling.model import Arrival, Snapshot, Waiting
from aggregator_service.scheduling.modes import top_useful_kw
from aggregator_service.scheduling.outlook import project
from aggregator_service.scheduling.policies import policy_named
from aggregator_service.settings.site_settings import SiteSettings
from aggregator_service.site.device import Device
from aggregator_service.site.devices_in_lease import DevicesInLease
from aggregator_service.site.kept_modes import KeptModes, find_kept_modes, plan_within
from aggregator_service.site.open_requests import OpenRequest
from aggregator_service.supply.available import Supply

log = logging.getLogger(__name__)


@lru_cache(maxsize=4096)
def modes_kw(modes_w: tuple[int, ...], ceiling_w: int | None = None) -> tuple[float, ...]:
    ordered = sorted(set(modes_w))
    return tuple(mode_w / 1000 for mode_w in ordered if mode_w <= max(ceiling_w or mode_w, ordered[0]))


class Planner:
    def __init__(self, settings: SiteSettings, in_lease: DevicesInLease, supply: Supply) -> None:
        self.policy = policy_named(settings.policy)
        self.spare_w = self.late = 0
        self.lapse_ms = math.inf  # when the kept modes next change by themselves
        self._settings, self._in_lease, self._supply = settings, in_lease, supply
        self._history = History()
        self._planned_ms: int | None = None

    def note_arrival(self, request: Request, now_ms: int) -> None:
        if request.due_ms > 0:
            window = request.due_ms / self._settings.slot_ms
            self._history.add(Arrival(self._slot(now_ms), window, request.remaining_wh / 1000))

    def snapshot(self, now_ms: int) -> Snapshot:
        """Its cap is what remains after other load, overdraws, and the safe modes of devices without a request."""
        supply, slot, requests = self._supply, self._slot(now_ms), []
        taken_w = supply.base_w + sum(self._in_lease.safe_w.values())
        for device in self._in_lease.devices.values():
            taken_w += device.behaviour.excess_w
            if device.entry:
                taken_w -= device.safe_w
                requests.append(self._waiting(device, device.entry, now_ms))
        cap_kw, *later_kw = (max(0, cap_w - taken_w) / 1000 for cap_w in (supply.cap_w, *supply.later_caps_w))
        return Snapshot(
            cap_kw=cap_kw,
            slot_hours=self._settings.slot_ms / MS_PER_HOUR,
            requests=requests,
            slot=slot,
            arrivals=self._history.recent(slot),
            later_caps_kw=later_kw,
        )

    def plan(self, now_ms: int) -> list[Device]:
        """Set every device's target and outlook. Returns the devices that must hear of a change."""
        devices = self._in_lease.devices
        if now_ms != self._planned_ms:  # a replay plans several times at one instant, and must get the same plan
            self._planned_ms = now_ms
            for device in devices.values():
                device.earlier_w = device.target_w
                device.behaviour.forget_old(now_ms)
        site = self.snapshot(now_ms)
        kept = find_kept_modes(devices.values(), round(site.cap_kw * 1000), now_ms)
        plan = plan_within(self.policy, site, kept)
        finish_slots, shortfall_kwh = (v.tolist() for v in project(site, plan, self.policy.order, kept.impossible))
        self.spare_w, self.lapse_ms = round((site.cap_kw - sum(plan.values())) * 1000), kept.lapse_ms
        self.late = sum(request.due_slots <= 0 for request in site.requests)
        log.debug(
            "%s: %g kW for %d requests, %d W spare", self._settings.id, site.cap_kw, len(site.requests), self.spare_w
        )
        real_slot_ms, changed = self._settings.slot_ms / self._settings.speed, []
        for request, slots, short_kwh in zip(site.requests, finish_slots, shortfall_kwh, strict=True):
            device, mode_kw = devices[request.id], plan.get(request.id, 0)
            told = device.summary()
            device.target_w, device.planned = round(mode_kw * 1000), True
            device.may_move = self.policy.moves == "when_late" and request.mobile and not mode_kw
            device.reason = _reason(device, request, site, kept)
            device.finish_ms = now_ms + round(min(MAX_TIME_MS, slots * real_slot_ms)) if slots < math.inf else None
            device.shortfall_wh = min(MAX_ENERGY_WH, round(short_kwh * 1000 * device.behaviour.uptake))
            if device.summary() != told:
                changed.append(device)
        return changed

    def _waiting(self, device: Device, entry: OpenRequest, now_ms: int) -> Waiting:
        request, speed, past = entry.request, self._settings.speed, device.behaviour
        since_wh = device.draw_w * (now_ms - device.received_ms) * speed // MS_PER_HOUR
        return Waiting(
            id=device.id,
            remaining_kwh=max(1, request.remaining_wh - since_wh) / 1000 / past.uptake,  # what its modes must add up to
            energy_kwh=request.energy_wh / 1000 / past.uptake,
            due_slots=(entry.deadline_ms - now_ms) * speed / self._settings.slot_ms,
            modes_kw=modes_kw(request.modes_w, past.ceiling_w),
            criticality=request.criticality,
            mobile=request.mobile and (request.interruptible or not device.granted_w),
            onboard_kwh=(request.onboard_wh + since_wh) / 1000,
            mode_kw=device.earlier_w / 1000,
        )

    def _slot(self, now_ms: int) -> float:
        return now_ms * self._settings.speed / self._settings.slot_ms


def _reason(device: Device, request: Waiting, site: Snapshot, kept: KeptModes) -> str:
    mode_kw = device.target_w / 1000
    if not mode_kw and request.modes_kw[0] > site.cap_kw:
        return "too_big"
    if device.id in kept.impossible:
        return "impossible"
    if device.id in kept.resting:
        return "min_off"
    if kept.reasons.get(device.id) and device.target_w == kept.floors_w[device.id]:
        return kept.reasons[device.id]
    if mode_kw < top_useful_kw(request, site.slot_hours):
        return "sharing" if mode_kw else "waiting"
    if device.target_w == device.behaviour.ceiling_w:
        return "unused"
    return "top" if mode_kw == request.modes_kw[-1] else "finishing"
