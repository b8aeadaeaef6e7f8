"""What real loads add to the model, whatever the policy: modes that must be kept, and devices that must rest."""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from msgspec.structs import replace

from aggregator_service.protocol.messages import Request
from aggregator_service.scheduling.headroom import Headroom
from aggregator_service.scheduling.model import TOLERANCE_KW, Plan, Policy, Snapshot, Waiting
from aggregator_service.site.devices.device import Device

TRIAL_MS = 70_000  # an idle device that is tried again gets its lowest mode, and is looked at after this


@dataclass
class KeptModes:
    floors_w: dict[str, int] = field(default_factory=dict)
    reasons: dict[str, str] = field(default_factory=dict)  # for each floor
    resting: set[str] = field(default_factory=set)  # devices within their minimum off time
    idle: set[str] = field(default_factory=set)  # devices that drew nothing, and are not yet due for another try
    lapse_ms: float = math.inf  # when the first of these rules ends


class _Floor(NamedTuple):
    """A mode that a device should keep. Floors sort most pressing first."""

    rank: int
    on_ms: float  # within a rank, the device that was switched on first wins
    device: str
    mode_w: int
    reason: str
    ends_ms: float = math.inf


def find_kept_modes(
    devices: Mapping[str, Device], site: Snapshot, essential: Collection[str], now_ms: int, *, keep_all: bool
) -> KeptModes:
    """The snapshot's power includes the safe modes of these devices. The cap and the fuses outrank every floor."""
    kept, floors = KeptModes(), list[_Floor]()
    for device in devices.values():
        if (entry := device.entry) is None:
            continue
        _note_waits(device, kept, now_ms)
        floors += _running_floors(device, entry.request, now_ms)
        if device.underdraw.is_idle and device.id not in kept.idle and device.id not in kept.resting:
            ends_ms = max(now_ms + 1000, min(device.underdraw.idle_from_ms, now_ms + TRIAL_MS))
            floors.append(_Floor(6, math.inf, device.id, device.most_w(min(entry.request.modes_w)), "", ends_ms))
        if keep_all and device.target_w:
            floors.append(_Floor(5, device.switched.on_ms, device.id, device.most_w(device.target_w), ""))
        if device.id in essential and device.id not in kept.resting:
            on_ms = device.switched.on_ms if device.granted_w else math.inf
            floors.append(_Floor(1, on_ms, device.id, device.most_w(min(entry.request.modes_w)), "essential"))
    room = Headroom(site)
    for floor in sorted(floors):
        kept.lapse_ms = min(kept.lapse_ms, floor.ends_ms)
        added_kw, wiring = (floor.mode_w - kept.floors_w.get(floor.device, 0)) / 1000, devices[floor.device].wiring
        if 0 < added_kw <= room.for_kw(wiring) + TOLERANCE_KW:
            kept.floors_w[floor.device], kept.reasons[floor.device] = floor.mode_w, floor.reason
            room.take(wiring, added_kw)
    return kept


def _note_waits(device: Device, kept: KeptModes, now_ms: int) -> None:
    """Note whether the device must rest, or is idle."""
    if now_ms < (idle_until_ms := device.underdraw.idle_until_ms):
        kept.idle.add(device.id)
        kept.lapse_ms = min(kept.lapse_ms, math.inf if device.granted_w else idle_until_ms)
    rested_ms = device.switched.off_ms + device.report.min_off_ms
    if not device.granted_w and device.report.min_off_ms and now_ms < rested_ms:
        kept.resting.add(device.id)
        kept.lapse_ms = min(kept.lapse_ms, rested_ms)


def _running_floors(device: Device, request: Request, now_ms: int) -> list[_Floor]:
    """The floors that follow from the device's safe mode, and from its having been switched on or raised."""
    report, on_ms = device.report, device.switched.on_ms
    floors = [_Floor(0, on_ms, device.id, device.safe_w, "")] if device.safe_w else []
    if device.granted_w and (report.min_on_ms or report.ramp_ms or not request.interruptible):
        lowest_w = min(request.modes_w)
        present_w = max((w for w in request.modes_w if w <= device.granted_w), default=lowest_w)
        for rank, ends_ms, mode_w, reason in (
            (2, -math.inf if request.interruptible else math.inf, lowest_w, "uninterruptible"),
            (3, on_ms + report.min_on_ms, lowest_w, "min_on"),
            (4, device.switched.raised_ms + report.ramp_ms, present_w, "ramping"),
        ):
            if now_ms < ends_ms:
                floors.append(_Floor(rank, on_ms, device.id, device.most_w(mode_w), reason, ends_ms))
    return floors


def with_kept_modes(site: Snapshot, kept: KeptModes) -> Snapshot:
    """For a policy that heeds floors and rests itself."""
    if not (kept.floors_w or kept.resting):
        return site
    requests = [
        replace(r, floor_kw=kept.floors_w.get(r.id, 0) / 1000, is_resting=r.id in kept.resting)
        if r.id in kept.floors_w or r.id in kept.resting
        else r
        for r in site.requests
    ]
    return replace(site, requests=requests)


def plan_within(policy: Policy, site: Snapshot, kept: KeptModes, served_last: Collection[str]) -> Plan:
    """For the paper's policies and the baselines: floors come first, and the policy shares the rest in two rounds."""
    if not (kept.floors_w or kept.resting or served_last):
        return policy.plan(site)
    modes_kw = {id: floor_w / 1000 for id, floor_w in kept.floors_w.items()}
    for last in (False, True):
        chosen = (r for r in site.requests if r.id not in kept.resting and (r.id in served_last) == last)
        above = [_above(request, modes_kw.get(request.id, 0)) for request in chosen]
        taken_kw = sum(modes_kw.values())
        cap_kw, *later_kw = (max(0, round(kw - taken_kw, 3)) for kw in (site.cap_kw, *site.later_caps_kw))
        rest = replace(
            site,
            cap_kw=cap_kw,
            later_caps_kw=later_kw,
            fuses_a=[max(0, amps) for amps in Headroom.after(site, modes_kw).fuses_a] if site.fuses_a else (),
            requests=[request for request in above if request.modes_kw],
            prospects=site.prospects and replace(site.prospects, other_kw=site.prospects.other_kw + taken_kw),
        )
        for id, share_kw in policy.plan(rest).items():
            modes_kw[id] = round(modes_kw.get(id, 0) + share_kw, 3)
    return modes_kw


def _above(request: Waiting, floor_kw: float) -> Waiting:
    if not floor_kw:
        return request
    modes_kw = tuple(round(kw - floor_kw, 3) for kw in request.modes_kw if kw > floor_kw)
    return replace(request, modes_kw=modes_kw, mode_kw=max(0, request.mode_kw - floor_kw))
