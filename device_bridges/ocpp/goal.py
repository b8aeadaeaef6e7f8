"""The one record of what a connector should be doing, from its grant, its operator's orders and a running test."""

from msgspec import Struct

from device_bridges.ocpp.connector_agent import ConnectorAgent
from device_bridges.ocpp.connector_state import ConnectorState
from device_bridges.ocpp.modes import Modes
from device_bridges.ocpp.station import Station


class Goal(Struct, frozen=True, kw_only=True, gc=False):
    allowed_a: int  # the most that the site and the operator allow
    amps: int  # the limit that the charger should enforce, which a test may put lower
    after_a: int  # the limit once the lease has ended
    ends_ms: int
    lease_ms: int
    is_once: bool = False  # let the profile expire instead of renewing it
    is_more_coming: bool = False  # the site has planned more, and waits for other devices to give it up


def safe_a(station: Station, agent: ConnectorAgent, modes: Modes) -> int:
    """The current that a car never falls below, once the site has set it aside. A switched connector has none."""
    return station.config.safe_a if agent.safe_w and not modes.is_switched else 0


def goal(station: Station, state: ConnectorState, agent: ConnectorAgent, modes: Modes, now_ms: int) -> Goal | None:
    """None while the site's answer is awaited: the connector then goes on as it is."""
    lease_ms, is_asking = agent.lease_ms or station.lease_ms, state.asking is not None
    least_a = safe_a(station, agent, modes) if is_asking else 0
    granted_w, ends_ms = agent.granted_w, agent.lease.ends_ms
    if not (is_asking and agent.needs_energy) or (ends_ms is None and now_ms >= agent.waits_until_ms):
        granted_w, ends_ms = 0, now_ms + lease_ms  # lowering the limit needs no grant
    if granted_w is None or ends_ms is None:
        return None
    amps = allowed_a = max(least_a, modes.amps(granted_w))
    test, is_once = agent.test, False
    if test and test.is_running and test.most_a is not None:
        amps, least_a, is_once = min(amps, test.most_a), min(least_a, test.most_a), test.lease_ms is not None
        ends_ms = min(ends_ms, now_ms + (test.lease_ms or lease_ms))
    return Goal(
        allowed_a=allowed_a,
        amps=amps,
        after_a=least_a,
        ends_ms=ends_ms,
        lease_ms=lease_ms,
        is_once=is_once,
        is_more_coming=is_asking and agent.reason == "handover",
    )
