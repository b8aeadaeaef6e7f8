"""Shares scarce power as a multiple-choice knapsack, by ranking each step from one mode of a request to the next."""

import math
from bisect import bisect_right
from collections.abc import Mapping, Sequence

import numpy as np

from aggregator_service.circuits.tree import Wiring
from aggregator_service.scheduling.curves import Array, capacity, ramps, steps
from aggregator_service.scheduling.headroom import Headroom, within_main_fuse
from aggregator_service.scheduling.lookahead.arrival_forecast import forecast_arrivals
from aggregator_service.scheduling.lookahead.knapsack import Step, Tier, choose, choose_on_fuses
from aggregator_service.scheduling.lookahead.waste import avoidable_waste_kw
from aggregator_service.scheduling.model import HORIZON_SLOTS, TOLERANCE_KW, Snapshot, Waiting
from aggregator_service.scheduling.modes import by_id, top_useful_kw

USUAL_CRITICALITY = 1.8
CHANGE_LAXITY = 2  # slots of laxity below which a request is served early if waiting would force it to waste power
STICKINESS = 0.125  # slots of laxity by which a request must be more urgent to take power from another
PATIENCE_SLOTS = 2  # how much later than the worst certain delay a late request may become
BACKLOG_PATIENCE = 2  # slots of patience for each slot that the late backlog would take
WASTE_WEIGHT = 3  # above 1, since power that a late request wastes holds up the whole backlog
MAX_QUOTAS = 12
MAX_STEPS = 8
COARSE_STEPS = 4


def share(site: Snapshot, wants_kw: Mapping[str, float], modes_kw: dict[str, float], room: Headroom) -> None:
    """Raise `modes_kw` towards what each of the site's requests wants, as far as `room` goes, and take it off that."""
    hours = site.slot_hours
    if _all_fit(site.requests, wants_kw, modes_kw, room):
        chosen_kw = {request.id: wants_kw[request.id] for request in site.requests}
    else:
        chosen_kw = _choose(site, wants_kw, modes_kw, room.copy(), hours)
    for request in site.requests:
        if (added_kw := chosen_kw.get(request.id, 0) - modes_kw.get(request.id, 0)) > 0:
            modes_kw[request.id] = chosen_kw[request.id]
            room.take(request.wiring, added_kw)


def _all_fit(
    requests: Sequence[Waiting], wants_kw: Mapping[str, float], modes_kw: dict[str, float], room: Headroom
) -> bool:
    room = room.copy()
    for request in requests:
        room.take(request.wiring, max(0, wants_kw[request.id] - modes_kw.get(request.id, 0)))
    return min([room.spare_kw, *room.fuses_a]) >= -TOLERANCE_KW


def _choose(
    site: Snapshot, wants_kw: Mapping[str, float], held_kw: Mapping[str, float], room: Headroom, hours: float
) -> dict[str, float]:
    peak_kw, site = max(site.cap_kw, *site.later_caps_kw, 0) + TOLERANCE_KW, within_main_fuse(site)
    peaks_kw = {wiring: _peak_kw(site, wiring, peak_kw) for wiring in {r.wiring for r in site.requests}}
    requests = by_id(r for r in site.requests if r.modes_kw[0] <= peaks_kw[r.wiring])
    if not requests or site.cap_kw <= 0 or room.spare_kw <= TOLERANCE_KW:
        return {}
    modes = [r.modes_kw[: bisect_right(r.modes_kw, peaks_kw[r.wiring])] for r in requests]
    delays, quotas_kw = _look_ahead(site, requests, modes)
    timely: list[Step] = []
    late: list[Step] = []
    for number, request in enumerate(requests):
        ladder = _ladder(modes[number], min(wants_kw[request.id], top_useful_kw(request, hours)))
        if request.due_slots > 0:
            delay = delays[min(math.ceil(request.due_slots), len(delays) - 1)]
            timely += _timely_steps(request, number, ladder, modes[number], hours, delay)
        else:
            late += _late_steps(request, number, ladder, modes[number][-1], hours)
    _work_ahead(timely, [_busy_slots(r, kw[-1] * hours) for r, kw in zip(requests, modes, strict=True)], quotas_kw)
    _sort_out_overdue(late, requests, delays, site.cap_kw)
    settled_kw = {number: held_kw[r.id] for number, r in enumerate(requests) if r.id in held_kw}
    if site.fuses_a:
        chosen_kw = choose_on_fuses(timely + late, settled_kw, [request.wiring for request in requests], room)
    else:
        chosen_kw = choose(timely + late, settled_kw, [r.remaining_kwh / hours for r in requests], room.spare_kw)
    return {requests[number].id: kw for number, kw in chosen_kw.items()}


def _ladder(modes_kw: tuple[float, ...], top_kw: float) -> Sequence[float]:
    """The modes that are ranked. Of many, only a few are: the power that this leaves is shared out afterwards."""
    ladder = modes_kw[: bisect_right(modes_kw, top_kw + TOLERANCE_KW)]
    if len(ladder) <= MAX_STEPS:
        return ladder
    return [ladder[step * (len(ladder) - 1) // (COARSE_STEPS - 1)] for step in range(COARSE_STEPS)]


def _peak_kw(site: Snapshot, wiring: Wiring | None, cap_kw: float) -> float:
    """The most that a request with this wiring could have with the site to itself."""
    if wiring is None:
        return cap_kw
    return min(cap_kw, min(site.fuses_a[fuse] for fuse in wiring.fuses) / wiring.amps_per_kw + TOLERANCE_KW)


def _look_ahead(site: Snapshot, requests: list[Waiting], modes: list[tuple[float, ...]]) -> tuple[list[float], Array]:
    """Return two figures for each slot boundary ahead.

    The first is the slots by which the energy due then must be late, however the power is shared. The second is the kW
    that requests due after the boundary need now, if the site is to stay busy until then.
    """
    rows = [(r.remaining_kwh, r.due_slots, kw[-1] * site.slot_hours) for r, kw in zip(requests, modes, strict=True)]
    left, due, top = np.array(rows, dtype=float).T
    slots = min(HORIZON_SLOTS, max(1, math.ceil(due.max())))
    supply, (likely, cautious), due_by = capacity(site, slots), forecast_arrivals(site, slots), steps(due, left, slots)
    delays = np.maximum(due_by + likely - supply, 0) / (supply[-1] / slots)
    # By boundary k, requests due later can take this much even if they get nothing now. Each drops out at its deadline.
    by_then = np.minimum(left, top * np.maximum(np.ceil(due) - 1, 0))
    ones = np.ones(len(left))
    later = ramps(ones, top, by_then, slots) - steps(due, by_then, slots)
    return np.round(delays, 6).tolist(), np.round((supply - due_by - cautious - later) / site.slot_hours, 6)


def _timely_steps(
    request: Waiting, number: int, ladder: Sequence[float], modes_kw: tuple[float, ...], hours: float, delay: float
) -> list[Step]:
    """Return the steps of a request that is not yet late, ranked by its laxity if it does not get the step.

    Where lateness is certain, it is added to the laxity: those requests then yield to earlier deadlines that can
    still be met, and share the lateness among themselves.
    """
    waste_kw = avoidable_waste_kw(request, modes_kw, hours)
    change_kw = next((kw for kw, waste in waste_kw.items() if not waste), 0.0) if waste_kw else 0.0
    top_kw, span = modes_kw[-1], min(1.0, request.due_slots)
    idle_laxity = request.due_slots - span - request.remaining_kwh / (top_kw * hours) + delay
    result: list[Step] = []
    below_kw = 0.0
    for kw in ladder:
        laxity = round(idle_laxity + below_kw * span / top_kw, 6)
        if waste_kw.get(kw):
            tier, rank = Tier.WASTEFUL, round(waste_kw[kw], 6)
        else:
            tier = (
                Tier.MUST if laxity < 0 else Tier.CHANGE if kw <= change_kw and laxity < CHANGE_LAXITY else Tier.LAXITY
            )
            rank = laxity - STICKINESS if kw <= request.mode_kw and tier == Tier.LAXITY else laxity
        result.append(Step(tier, rank, number, kw, kw - below_kw))
        below_kw = kw
    return result


def _late_steps(request: Waiting, number: int, ladder: Sequence[float], top_kw: float, hours: float) -> list[Step]:
    """Return a late request's steps, ranked by the loss exponent that its last kWh reaches without the step.

    A raise that would be only partly used ranks lower, so the request finishes in a smaller mode a slot later.
    """
    result: list[Step] = []
    below_kw = 0.0
    for kw in ladder:
        lacking_kw = request.remaining_kwh / hours - below_kw
        exponent = request.criticality * (1 - request.due_slots + lacking_kw / top_kw)
        if below_kw and 0 < lacking_kw < kw - below_kw:
            exponent += WASTE_WEIGHT * math.log(lacking_kw / (kw - below_kw))
        result.append(Step(Tier.DEFERRED, round(-exponent, 6), number, kw, kw - below_kw))
        below_kw = kw
    return result


def _busy_slots(request: Waiting, top_kwh: float) -> float:
    """Return the last boundary by which serving the request now adds to the work done.

    Up to that boundary the request is not yet due, and could not make up for a missed slot.
    """
    return min(request.due_slots, request.remaining_kwh / top_kwh + 1)


def _work_ahead(timely: list[Step], busy_slots: list[float], quotas_kw: Array) -> None:
    """For each boundary, promote the most urgent steps that keep the site busy until then, up to its quota."""
    timely.sort()
    candidates = [step for step in timely if step.tier <= Tier.LAXITY]
    promoted_kw, rounds = 0.0, 0
    for boundary in np.flatnonzero(quotas_kw[: min(len(quotas_kw) - 1, math.ceil(max(busy_slots)))] > 0)[::-1].tolist():
        if quotas_kw[boundary] <= promoted_kw or not boundary or rounds == MAX_QUOTAS:
            continue
        rounds, passed_over = rounds + 1, []
        quota_kw = float(quotas_kw[boundary])
        for step in candidates:
            if promoted_kw >= quota_kw or busy_slots[step.number] <= boundary:
                passed_over.append(step)
                continue
            promoted_kw += step.added_kw
            if step.tier == Tier.LAXITY:
                step.tier, step.rank = Tier.AHEAD, promoted_kw
        candidates = passed_over


def _sort_out_overdue(late: list[Step], requests: list[Waiting], delays: list[float], cap_kw: float) -> None:
    """Promote to OVERDUE the late steps whose delay nears the worst delay that is unavoidable.

    Other late steps wait, since serving them first would make as much other energy late. A small backlog is held back
    only briefly, since that saves little.
    """
    worst = min(max(delays[1:]), BACKLOG_PATIENCE * delays[0])
    tolerated = USUAL_CRITICALITY * (worst + PATIENCE_SLOTS * min(1.0, worst))
    late.sort()
    queue_slots, overdue = 0.0, 0
    for count, step in enumerate(late, 1):
        queue_slots += step.added_kw / cap_kw
        if requests[step.number].criticality * queue_slots - step.rank >= tolerated:
            overdue = count
    for step in late[:overdue]:
        step.tier = Tier.OVERDUE
