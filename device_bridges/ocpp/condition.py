"""What the site and the operator are told of a connector: its state, its fault, and the power to set aside for it."""

from msgspec import Struct

from aggregator_service.protocol.chargers import ConnectorState
from device_bridges.ocpp.connector_parts import ConnectorParts
from device_bridges.ocpp.evidence import STEADY_MS
from device_bridges.ocpp.statuses import GONE

CARD_REFUSED_MS = 60_000  # how long a refused card is shown
FAILED_PROFILES = 3  # in a row, before the operator is told


class Condition(Struct, frozen=True, gc=False):
    state: ConnectorState
    error: str
    fault: str
    in_force_w: int
    terminals: tuple[int, ...]  # that carry this power; empty for all
    fixed_w: int | None  # set while the connector cannot follow grants
    self_start_w: int  # what a car may start to draw here without a grant
    is_endless: bool


def condition(connector: ConnectorParts, now_ms: int) -> Condition:
    station, evidence, modes = connector.station, connector.evidence, connector.modes
    is_offline, is_held = station.is_offline(now_ms), evidence.is_held_by_default(now_ms)
    is_faulted = evidence.statuses.name == "Faulted"
    error = ((evidence.statuses.error or station.error or "Faulted") if is_faulted else station.error)[:200]
    in_force_w, terminals, fixed_w = modes.watts(connector.state.limit.amps), modes.terminals, None
    has_failed = is_offline or connector.switch.has_failed(now_ms)
    is_loose = evidence.is_unlimited and (has_failed or not (modes.is_switched and connector.state.charges.running))
    if is_loose and (steady_a := evidence.steady_a(now_ms)):
        in_force_w = fixed_w = modes.watts(steady_a)
    elif is_loose:
        fixed_w, terminals = max(modes.full_w, evidence.draw_w(now_ms) or 0), ()
    elif has_failed:
        fixed_w = in_force_w
    fault = _connection_fault(connector, fixed_w) if is_offline else _fault(connector, error, fixed_w, now_ms)
    may_start = not is_held and (connector.state.starts_itself is not False or not station.starts_freely)
    return Condition(
        state="offline" if is_offline else "faulted" if error else _state(connector, now_ms),
        error="" if is_offline else error,
        fault=fault and f"The charger {connector.device} {fault}"[:300],
        in_force_w=in_force_w,
        terminals=terminals,
        fixed_w=fixed_w,
        self_start_w=modes.watts(modes.top_a) if may_start or is_loose else 0,
        is_endless=evidence.is_unlimited or modes.is_switched or not is_held or station.style.profile == "relative",
    )


def _state(connector: ConnectorParts, now_ms: int) -> ConnectorState:
    state, evidence, charge = connector.state, connector.evidence, connector.state.charges.open
    if charge and charge.cancelled and state.is_plugged and not state.is_out_of_service:
        return "stopped"
    if state.is_out_of_service or (evidence.statuses.name == "Unavailable" and not state.is_plugged):
        return "out_of_service"
    if evidence.is_drawing or (evidence.is_unlimited and evidence.shows_draw(now_ms)):
        return "charging"
    if not state.is_plugged:
        return "free"
    if state.is_done:
        return "full"
    return _state_of_charge(connector, now_ms) if state.asking else _state_without_charge(connector, now_ms)


def _state_without_charge(connector: ConnectorParts, now_ms: int) -> ConnectorState:
    station, charge = connector.station, connector.state.charges.open
    if station.starts_freely:
        return "waiting"
    is_refused = (charge and charge.tag) or now_ms - station.card_refused_ms < CARD_REFUSED_MS
    return "card_refused" if is_refused else "awaits_card"


def _state_of_charge(connector: ConnectorParts, now_ms: int) -> ConnectorState:
    evidence, charge, status = connector.evidence, connector.state.charges.open, connector.evidence.statuses.name
    has_declined = status == "SuspendedEV" and now_ms - evidence.statuses.changed_ms >= STEADY_MS
    if evidence.seems_full or has_declined or not connector.agent.needs_energy:
        return "full"
    is_on = connector.state.limit.amps > 0 and charge is not None and not charge.needs_start
    is_unread = evidence.meter.read_ms < evidence.statuses.changed_ms or not evidence.is_measured(now_ms)
    return "charging" if is_on and is_unread and status in ("", "Charging", "Occupied", *GONE) else "waiting"


def _connection_fault(connector: ConnectorParts, fixed_w: int | None) -> str:
    if connector.evidence.is_unlimited and fixed_w:
        return "is not connected and may have no limit, so the site assumes its full current. Check its network"
    return "is not connected. Check its power and its network"


def _fault(connector: ConnectorParts, error: str, fixed_w: int | None, now_ms: int) -> str:
    """The gap that the bridge has not been able to close, as the rest of a sentence about the charger."""
    if error:
        return f"reports a fault: {error}. Check its display"
    cause, remedy = _disobedience(connector, now_ms), f"Run `gridhop bridge test {connector.device}`"
    if fixed_w and connector.evidence.is_unlimited:
        cause = cause or "draws without a grant"
        return f"{cause}, so the site makes room for what it draws. {remedy}"
    if connector.stall.is_overdue(now_ms):
        if connector.state.charges.running is None:
            return "has a car plugged in, and does not start charging. Plug the car in again, or reboot the charger"
        if not cause:
            return "has not resumed charging. Plug the car in again, and set safe_a if this recurs"
    if cause and connector.modes.is_switched:
        return f"{cause}, so Gridhop can only start and stop it, at its full current. {remedy}"
    if cause:
        return f"{cause}. {remedy}"
    if connector.crowding.is_overdue(now_ms):
        return (
            f"takes no limits, so its car waits until {connector.modes.top_a} A are free. Lower its current and max_a"
        )
    if connector.inquiries.is_status_silent:
        return "does not say whether a car is plugged in. Reboot the charger"
    return ""


def _disobedience(connector: ConnectorParts, now_ms: int) -> str:
    station, limit = connector.station, connector.evidence.limit
    charge = connector.state.charges.running
    if connector.evidence.is_unlimited and not (charge and charge.transaction) and not station.is_switched:
        return "charges without a transaction"
    if station.style.profile == "none":
        return ""
    if not station.has_default(now_ms):
        return "has not accepted the default profile" + (f" ({station.default_answer})" * bool(station.default_answer))
    if limit.state.disobeys == "ignores":
        return "ignores its limits"
    if limit.retry.tries >= FAILED_PROFILES or (limit.retry.tries and connector.switch.has_failed(now_ms)):
        return f"refuses its limits ({limit.refusal})" if limit.refusal else "does not answer when it is sent a limit"
    return ""
