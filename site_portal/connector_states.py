"""A connector's true state, from its own report and from what is known of the bridge, and the words for that state."""

from typing import NamedTuple

from site_portal.observed_state import USUAL_TTL_MS, ObservedState
from site_portal.text import printable

# Those that most need the operator's attention come first.
STATE_WORDS = {
    "wrong_password": "Wrong password",
    "faulted": "Faulted",
    "offline": "Offline",
    "card_refused": "Card refused",
    "out_of_service": "Out of service",
    "stopped": "Stopped by the operator",
    "awaits_card": "Waiting for a card",
    "waiting": "Waiting",
    "charging": "Charging",
    "full": "Full",
    "free": "Free",
    "unknown": "Not heard yet",
}
UNREACHABLE = ("wrong_password", "offline", "unknown")
UNUSABLE = (*UNREACHABLE, "faulted", "out_of_service", "stopped")  # nothing that a driver does gets the car power

_REASONS = STATE_WORDS | {
    "offline": "The charger is not connected. Check its power and its network",
    "card_refused": "Card refused: it is not among the cards that may charge",
    "stopped": "Stopped by the operator, until the charge is resumed or the car leaves",
    "awaits_card": "A car is plugged in, and the charger is waiting for a card",
    "waiting": "A car is plugged in, and the charge is being started",
    "full": "The car takes no more power. It is full, or waits on its own timer",
}
_SET_UP = "the address and login from `gridhop bridge list`"
_BRIDGE_DOWN = "The bridge, which talks to the chargers, is not running. Start it with `gridhop run`"


class Condition(NamedTuple):
    state: str = ""  # empty for a device that is no charger, and for one whose bridge reports no state
    reason: str = ""  # empty where the site's reason for the grant says more
    alarm: str = ""  # what is wrong and what to do, if the operator has to act
    error: str = ""


def condition_of(observed: ObservedState, id: str, now_ms: int) -> Condition:
    seen = observed.devices[id]
    report, silent_ms = seen.report, now_ms - seen.seen_ms
    state, fault, error = report.state, printable(report.fault), printable(report.error)
    if state not in STATE_WORDS:
        return Condition(alarm=fault)
    if observed.is_bridge_down:
        return _trouble("offline", _BRIDGE_DOWN)
    if silent_ms > (observed.status_of(seen.site).ttl_ms or USUAL_TTL_MS):
        return _trouble("offline", "The bridge has stopped reporting on this charger. Check that the bridge is running")
    if state == "offline":
        return _wrong_password(observed, id) or _trouble(state, fault or _REASONS[state])
    if state == "faulted":
        words = fault or "The charger reports a fault"
        return _trouble(state, words if error in words else f"{error}: {words}")._replace(error=error)
    is_planned = state in ("waiting", "charging") and report.request and report.request.is_open
    if state == "full" and report.request and not report.request.is_open:
        return Condition(state, fault or "The car has the amount that was asked for", fault)
    return Condition(state, "" if is_planned else fault or _REASONS[state], fault)


def condition_of_unheard(observed: ObservedState, id: str, now_ms: int) -> Condition:
    """For a configured charger without a report. It counts as offline once a report is overdue."""
    if observed.is_bridge_down:
        return _trouble("offline", _BRIDGE_DOWN)
    if refused := _wrong_password(observed, id):
        return refused
    ttl_ms = observed.status_of(observed.chargers[id].site).ttl_ms or USUAL_TTL_MS
    if now_ms < observed.listening_since_ms + ttl_ms / 2:  # a device reports three times in a `ttl_ms`
        return Condition("unknown", _REASONS["unknown"])
    return _trouble("offline", f"It has not been heard. With `gridhop run` running, set it up with {_SET_UP}")


def _wrong_password(observed: ObservedState, id: str) -> Condition | None:
    charger = observed.chargers.get(id)
    for attempt in observed.turned_away:
        if charger and attempt.charger == charger.id and attempt.why == "wrong_password":
            words = f"It dials in from {printable(attempt.address)} with a wrong password. Set it up with {_SET_UP}"
            return _trouble("wrong_password", words)
    return None


def _trouble(state: str, words: str) -> Condition:
    return Condition(state, words, words)
