"""Turns the observed state into the site, device and move records that the API, metrics and Home Assistant show."""

from collections import Counter
from typing import Any

from msgspec import Struct

from aggregator_service.protocol.accounts import card_of
from aggregator_service.protocol.messages import BoardHealth, CircuitStatus, Grant, MeterStatus, Report, Status
from aggregator_service.protocol.units import MS_PER_HOUR
from aggregator_service.scheduling.lookahead.room import ROOM_SLOTS
from site_portal.connector_states import UNREACHABLE, condition_of, condition_of_unheard
from site_portal.observed_state import USUAL_TTL_MS, ObservedState, SeenDevice, SeenSite
from site_portal.text import natural_key

# Device states, with those that most need the operator's attention first.
STATES = ("refused", "silent", "waiting", "moving", "charging", "finished", "idle")

LEAST_ROOM_W = 1380  # 6 A on one phase

SAVING_LIMITS = ("price", "peak")  # a grant's limits that mean: there is room, but more power would cost more

_REASONS = {
    "top": "At full power",
    "finishing": "Nearly done; less power is enough",
    "sharing": "Sharing the cap with more urgent requests",
    "waiting": "More urgent requests are using the cap",
    "too_big": "Waiting: the cap leaves less power than this device needs to run",
    "handover": "Waiting for another device to give up the power",
    "starting": "The site has just restarted, and waits until the limits it gave before have expired",
    "uninterruptible": "Keeps running, because this request cannot be interrupted",
    "min_on": "Stays on until its minimum on time has passed",
    "min_off": "Stays off until its minimum off time has passed",
    "essential": "Essential device: gets its minimum power before others are served",
    "overdraw": "Draws more than its limit, and there is no room for the excess now",
    "ramping": "Ramping up",
    "unused": "Limit lowered, because the device was not using the power; it may be full",
    "impossible": "Cannot be ready in time even if served alone, so it gets only spare power",
    "price": "Held back for cheaper power or for the sun",
    "peak": "Held back to keep the month's peak down",
    "switching_on": "Switching on",
    "switching_off": "Switching off",
    "unanswered": "The site has not answered yet",
    "idle": "No request",
    "finished": "Complete",
}


class SiteView(Struct, frozen=True):
    id: str
    state: str
    policy: str
    speed: int
    cap_w: int
    cap_source: str
    max_cap_w: int
    base_w: int
    load_w: int
    held_w: int
    drawing: int
    waiting: int
    late: int
    reserved: int
    alarms: tuple[str, ...]
    crowded: bool  # the site expects to need all its power for the next eight slots
    export_w: int = 0
    circuits: tuple[CircuitStatus, ...] = ()
    meters: tuple[MeterStatus, ...] = ()
    full: bool = False  # a further device would get no power now
    starts_in_ms: int | None = None
    price_per_kwh: float | None = None


class DeviceView(Struct, frozen=True, kw_only=True):
    """One device as the operator sees it. Durations are in the site's scheduled time, which a demo speeds up."""

    id: str
    name: str
    kind: str
    site: str
    state: str
    reason: str
    mode_w: int
    speed: int
    request: str | None = None
    energy_wh: int | None = None
    remaining_wh: int | None = None
    due_ms: int | None = None
    finish_ms: int | None = None
    shortfall_wh: int = 0
    late: bool = False
    open: bool = False  # the request is open, even if its energy and deadline are unknown
    delivered_wh: int | None = None
    limit: str = ""
    why: str = ""  # the code that `reason` puts into words
    at_once: bool = False
    tag: str = ""
    board: BoardHealth | None = None
    connector_state: str = ""  # of a charger's connector: a key of `STATE_WORDS`
    error: str = ""  # the charger's own, while it is faulted
    alarm: str = ""  # what is wrong with the device and what to do; empty if all is well
    draw_w: int | None = None  # as measured

    @property
    def card(self) -> str:
        return card_of(self.tag)


class MoveView(Struct, frozen=True):
    number: int
    device: str
    origin: str
    to: str
    age_ms: int
    travel_ms: int


def site_views(observed: ObservedState, now_ms: int) -> list[SiteView]:
    copied = SiteView.__struct_fields__[2 : SiteView.__struct_fields__.index("crowded")]
    return [
        SiteView(
            id=id,
            state=seen.state(now_ms),
            crowded=_is_full(seen) or _is_crowded(seen.status),
            full=_is_full(seen),
            price_per_kwh=next(iter(seen.plan.price_per_kwh), None) if seen.plan else None,
            starts_in_ms=max(0, left_ms - (now_ms - seen.seen_ms)) if (left_ms := seen.status.starts_in_ms) else None,
            export_w=seen.status.export_w or 0,
            circuits=seen.supply.circuits,
            meters=seen.supply.meters,
            **{name: getattr(seen.status, name) for name in copied},
        )
        for id, seen in sorted(observed.sites.items())
    ]


def _is_full(site: SeenSite) -> bool:
    """Whether a further device would get no power. With prices, a waiting device alone does not mean a full site."""
    status, has_prices = site.status, site.plan and site.plan.price_per_kwh
    return status.spare_w < LEAST_ROOM_W or (
        status.waiting > 0 and not (has_prices and status.spare_w > status.cap_w / 10)
    )


def _is_crowded(status: Status) -> bool:
    if len(status.room_wh) < len(ROOM_SLOTS) - 1:
        return status.waiting > 0
    return status.room_wh[ROOM_SLOTS.index(8) - 1] <= 0


def move_views(observed: ObservedState, now_ms: int) -> list[MoveView]:
    return [
        MoveView(m.number, m.device, m.origin, m.to, now_ms - m.left_ms, m.travel_ms) for m in reversed(observed.moves)
    ]


def device_view(observed: ObservedState, id: str, now_ms: int) -> DeviceView:
    seen = observed.devices[id]
    report, grant, request, status = seen.report, seen.grant, seen.report.request, observed.status_of(seen.site)
    ttl_ms, site = status.ttl_ms or USUAL_TTL_MS, observed.sites.get(seen.site)
    if not (site and site.online) or now_ms - seen.granted_ms > ttl_ms:
        grant = None
    state, reason = _state_and_reason(seen, grant, ttl_ms, status.speed, now_ms)
    mode_w = report.mode_w if state == "charging" else 0
    progress: dict[str, Any] = {}
    if request:
        elapsed_ms = (now_ms - seen.seen_ms) * status.speed
        drawn_wh = (mode_w if report.draw_w is None else report.draw_w) * elapsed_ms // MS_PER_HOUR if mode_w else 0
        progress = {"request": request.id, "open": request.is_open, "delivered_wh": request.delivered_wh}
        progress |= {
            "at_once": request.at_once and request.is_open,
            "tag": request.tag,
            "why": _reason_code(report, grant),
        }
        if request.energy_wh and request.remaining_wh is not None:
            remaining_wh = max(0, request.remaining_wh - drawn_wh)
            progress |= {"energy_wh": request.energy_wh, "remaining_wh": remaining_wh}
            progress["delivered_wh"] = max(0, request.energy_wh - remaining_wh)
        if request.is_open and request.due_ms is not None:
            progress |= {"due_ms": request.due_ms - elapsed_ms, "late": request.due_ms < elapsed_ms}
        if request.is_open and grant and state != "silent":
            progress["limit"] = grant.limit
            progress["shortfall_wh"] = grant.shortfall_wh
            if grant.finish_ms is not None:
                progress["finish_ms"] = max(0, grant.finish_ms - (now_ms - seen.granted_ms) * status.speed)
    names: dict[str, Any] = {"id": id, "name": report.name or id, "kind": report.kind, "site": seen.site}
    health = _health(observed, id, reason, now_ms)
    return DeviceView(**names, state=state, mode_w=mode_w, speed=status.speed, board=seen.board, **progress, **health)


def _health(observed: ObservedState, id: str, reason: str, now_ms: int) -> dict[str, Any]:
    """The fields that say how the device itself is. What a connector says of itself outranks the site's `reason`."""
    seen, condition = observed.devices[id], condition_of(observed, id, now_ms)
    site, alarm = observed.sites.get(seen.site), condition.alarm
    is_heard = now_ms - seen.seen_ms <= (observed.status_of(seen.site).ttl_ms or USUAL_TTL_MS)
    if not (is_heard or condition.state):
        alarm = ""
    elif not alarm and site and site.online and "overdraw" in site.status.alarms and id in site.supply.overdrawing:
        remedy = f"Run `gridhop bridge test {id}`" if seen.report.kind == "charger" else "Check its load and its modes"
        alarm = f"It draws more than its limit. {remedy}"
    return {
        "connector_state": condition.state,
        "reason": condition.reason or (condition.state and condition.alarm) or reason,
        "error": condition.error,
        "alarm": alarm,
        "draw_w": seen.report.draw_w if is_heard and condition.state not in UNREACHABLE else None,
    }


def unheard_view(observed: ObservedState, id: str, now_ms: int) -> DeviceView:
    """The view of a configured charger that has sent no report."""
    charger, condition = observed.chargers[id], condition_of_unheard(observed, id, now_ms)
    names: dict[str, Any] = {"id": id, "name": charger.name or id, "kind": "charger", "site": charger.site}
    health: dict[str, Any] = {"connector_state": condition.state, "reason": condition.reason, "alarm": condition.alarm}
    return DeviceView(**names, state="silent", mode_w=0, speed=1, **health)


def unheard_views(observed: ObservedState, now_ms: int) -> list[DeviceView]:
    return [unheard_view(observed, id, now_ms) for id in observed.first_connectors if id not in observed.devices]


def list_order(device: DeviceView) -> tuple[bool, bool, int, tuple[str, str]]:
    """Boards come first, and then chargers, whose rows stay put while their buttons are used."""
    is_connector = bool(device.connector_state)
    return (
        device.kind != "board",
        not is_connector,
        STATES.index(device.state) * (not is_connector),
        natural_key(device.id),
    )


def device_views(observed: ObservedState, now_ms: int, site: str | None = None) -> list[DeviceView]:
    return [device_view(observed, id, now_ms) for id, seen in observed.devices.items() if site in (None, seen.site)]


def count_states(devices: list[DeviceView]) -> dict[str, int]:
    counts = Counter(device.state for device in devices)
    others = {
        "late": sum(device.late for device in devices),
        "board": sum(device.kind == "board" for device in devices),
    }
    return {state: counts[state] for state in STATES} | others


def _reason_code(report: Report, grant: Grant | None) -> str:
    if report.fault:
        return "fault"
    if grant is None or grant.reason in ("idle", "finished", "fixed"):
        return "unanswered"
    if bool(grant.mode_w) != bool(report.mode_w):  # the device has not yet switched to the granted mode
        return "switching_on" if grant.mode_w else "switching_off"
    return grant.limit if grant.limit in SAVING_LIMITS else grant.reason


def _state_and_reason(seen: SeenDevice, grant: Grant | None, ttl_ms: int, speed: int, now_ms: int) -> tuple[str, str]:
    report, silent_ms = seen.report, now_ms - seen.seen_ms
    if report.moving and silent_ms < 2 * report.moving.ms // max(1, speed) + ttl_ms:
        return "moving", f"On its way to {report.moving.to}"
    if silent_ms > ttl_ms:
        is_leased = report.endless or silent_ms < report.lease_ms
        consequence = "its power is still reserved" if is_leased else "it has fallen back to its safe mode"
        return "silent", f"Not heard for {silent_ms // 1000} s; {consequence}"
    if grant and grant.reason == "refused":
        return "refused", seen.refusal
    if report.fault and report.fixed_w is not None:
        return "charging" if report.request and report.mode_w else "silent", report.fault
    if not (report.request and report.request.is_open):
        state = "finished" if report.request else "idle"
        return state, report.fault or _REASONS[state]
    state = "charging" if report.mode_w else "waiting"
    why = _reason_code(report, grant)
    words = report.fault or _REASONS.get(why, why)
    if grant is None or why in ("fault", "unanswered", "switching_on", "switching_off"):
        return state, words
    if grant.limit not in ("", "cap", *SAVING_LIMITS):
        fuse = f"the fuse {grant.limit}"
        words = words.replace("the cap", fuse) if "the cap" in words else f"{words} ({fuse})"
    return state, words + ("; looking for room elsewhere" if grant.move else "")
