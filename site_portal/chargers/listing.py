"""The list of all connectors with their true states, and of the chargers that dial in under an unknown id."""

from msgspec import Struct

from site_portal.observed_state import ObservedState
from site_portal.text import natural_key, printable
from site_portal.views import DeviceView

# For the connectors of a bridge that reports no state.
_BY_DEVICE_STATE = {"idle": "free", "charging": "charging", "finished": "full", "silent": "offline"}


class ConnectorView(Struct, frozen=True):
    id: str
    charger: str
    name: str
    site: str
    state: str  # a key of `STATE_WORDS`
    reason: str
    error: str  # the charger's own, in the state `faulted`
    alarm: str  # what is wrong and what to do; empty if all is well
    limit_w: int
    draw_w: int | None
    has_priority: bool


class UnknownCharger(Struct, frozen=True):
    """A charger that has lately dialled in under an id that the configuration lacks."""

    identity: str
    address: str
    last_s: float
    attempts: int
    reason: str
    state: str = "unknown_id"


class ChargerList(Struct, frozen=True):
    bridge_online: bool | None  # None if the bridge has never said
    connectors: list[ConnectorView]
    unknown: list[UnknownCharger]


def charger_list(observed: ObservedState, devices: list[DeviceView]) -> ChargerList:
    connectors = [_connector(observed, device) for device in devices if device.kind == "charger"]
    connectors.sort(key=lambda connector: (natural_key(connector.charger), natural_key(connector.id)))
    is_online = None if observed.bridge is None else not observed.is_bridge_down
    return ChargerList(is_online, connectors, unknown_chargers(observed))


def unknown_chargers(observed: ObservedState) -> list[UnknownCharger]:
    found = []
    for attempt in observed.turned_away:
        if attempt.why == "unknown_id":
            address = printable(attempt.address)
            reason = (
                f"A charger at {address} dials in under this id, which gridhop.toml does not have. "
                "Correct the id in the charger, or add it to [[chargers]]"
            )
            found.append(UnknownCharger(printable(attempt.identity), address, attempt.last_s, attempt.attempts, reason))
    return sorted(found, key=lambda charger: natural_key(charger.identity))


def _connector(observed: ObservedState, device: DeviceView) -> ConnectorView:
    state = device.connector_state or _BY_DEVICE_STATE.get(device.state, "waiting")
    return ConnectorView(
        id=device.id,
        charger=observed.chargers[device.id].id if device.id in observed.chargers else device.id,
        name=device.name,
        site=device.site,
        state="faulted" if state == "free" and device.alarm and not device.connector_state else state,
        reason=device.alarm or device.reason,
        error=device.error,
        alarm=device.alarm,
        limit_w=device.mode_w,
        draw_w=device.draw_w,
        has_priority=device.at_once,
    )
