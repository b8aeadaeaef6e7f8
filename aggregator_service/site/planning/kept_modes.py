"""What real loads add to the model, whatever the policy: modes that must be kept, and devices that must rest."""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field

from msgspec.structs import replace

from aggregator_service.scheduling.headroom import Headroom
from aggregator_service.scheduling.model import TOLERANCE_KW, Plan, Policy, Snapshot, Waiting
from aggregator_service.site.devices.device import Device


@dataclass
class KeptModes:
    floors_w: dict[str, int] = field(default_factory=dict)
    reasons: dict[str, str] = field(default_factory=dict)
    resting: set[str] = field(default_factory=set)
    served_last: set[str] = field(default_factory=set)  # they get only what the others leave
    lapse_ms: float = math.inf  # when the first of them ends


def find_kept_modes(
    devices: Mapping[str, Device], site: Snapshot, essential: Collection[str], now_ms: int, *, keep_all: bool
) -> KeptModes:
    """The snapshot's power includes the safe modes of these devices. The cap and the fuses outrank every floor."""
    kept, wishes = KeptModes(), []
    for device in devices.values():
        if device.entry is None:
            continue
        request, report, past = device.entry.request, device.report, device.behaviour
        if device.safe_w:
            wishes.append((0, past.on_ms, device.id, device.safe_w, ""))
        ends_ms = []
        if now_ms < past.idle_until_ms:
            ends_ms.append(past.idle_until_ms)
        if device.entry.impossible or ends_ms:
            kept.served_last.add(device.id)
        if not device.granted_w:
            if report.min_off_ms and now_ms < past.off_ms + report.min_off_ms:
                kept.resting.add(device.id)
                ends_ms.append(past.off_ms + report.min_off_ms)
        elif report.min_on_ms or report.ramp_ms or not request.interruptible:
            lowest_w = min(request.modes_w)
            kept_w = max((w for w in request.modes_w if w <= device.granted_w), default=lowest_w)
            for rank, end_ms, floor_w, reason in (
                (2, -math.inf if request.interruptible else math.inf, lowest_w, "uninterruptible"),
                (3, past.on_ms + report.min_on_ms, lowest_w, "min_on"),
                (4, past.raised_ms + report.ramp_ms, kept_w, "ramping"),
            ):
                if now_ms < end_ms:
                    wishes.append((rank, past.on_ms, device.id, device.counts_as(floor_w), reason))
                    ends_ms.append(end_ms)
        if keep_all and device.target_w:
            wishes.append((5, past.on_ms, device.id, device.counts_as(device.target_w), ""))
        if device.id in essential and device.id not in kept.resting:
            started_ms = past.on_ms if device.granted_w else math.inf
            wishes.append((1, started_ms, device.id, device.counts_as(min(request.modes_w)), "essential"))
        if ends_ms:
            kept.lapse_ms = min(kept.lapse_ms, *ends_ms)
    room = Headroom(site)
    for _, _, id, floor_w, reason in sorted(wishes):
        added_kw, wiring = (floor_w - kept.floors_w.get(id, 0)) / 1000, devices[id].wiring
        if 0 < added_kw <= room.for_kw(wiring) + TOLERANCE_KW:
            kept.floors_w[id], kept.reasons[id] = floor_w, reason
            room.take(wiring, added_kw)
    return kept


def plan_within(policy: Policy, site: Snapshot, kept: KeptModes) -> Plan:
    """Floors come first; the policy shares the rest; impossible and idle requests get what is left."""
    if not (kept.floors_w or kept.resting or kept.served_last):
        return policy.plan(site)
    modes_kw = {id: floor_w / 1000 for id, floor_w in kept.floors_w.items()}
    for last in (False, True):
        chosen = (r for r in site.requests if r.id not in kept.resting and (r.id in kept.served_last) == last)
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
