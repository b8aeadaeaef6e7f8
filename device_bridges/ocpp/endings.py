"""Decides what the end of a transaction means for the car's charge."""

from typing import Literal

from device_bridges.ocpp.charges import Charge
from device_bridges.ocpp.connector import Connector
from device_bridges.ocpp.evidence import LAG_MS
from device_bridges.ocpp.statuses import WITH_CAR

# "left": the car has gone, or may have. "done": a person has ended the charge, so it is not started again.
# "interrupted": the charge stays open, and is started again when it has a grant.
Ending = Literal["left", "done", "interrupted"]

RECENT_S = 90  # after an older stop, another car may be there by now
_FINAL = ("DeAuthorized", "EmergencyStop")
_BY_A_PERSON = ("", "Local", "Remote", "UnlockCommand", "StoppedByEV", "SOCLimitReached", "MasterPass", *_FINAL)


def ending(connector: Connector, charge: Charge, reason: str, at_s: float, now_ms: int) -> Ending:
    """A charger that cannot pause may give any reason for stopping at 0 A."""
    station, evidence, status = connector.station, connector.evidence, connector.evidence.statuses.name
    is_old = station.memory.clock.date_s(now_ms) - at_s > RECENT_S
    if reason == "EVDisconnected" or is_old or not (evidence.has_stayed and status in (*WITH_CAR, "Faulted")):
        return "left"
    if reason not in _BY_A_PERSON:
        return "interrupted" if charge.allowed else "left"
    if reason in ("", "Local") and now_ms - station.connected_ms < LAG_MS:  # it was queued: statuses were lost
        return "left"
    is_paused = not connector.modes.is_switched and 0 in (evidence.limit.accepted_a, connector.state.limit.amps)
    is_tests = reason == "Remote" and connector.inquiries.is_testing
    is_own = is_paused or is_tests or charge.cancelled or connector.switch.stops.tries > 0
    if charge.allowed and is_own and reason not in _FINAL:
        return "interrupted"
    return "done" if charge.allowed and status != "Preparing" else "left"
