"""The alarms about single devices. Each names its device, which a site's own alarms cannot."""

from msgspec import Struct

from site_portal.chargers.listing import unknown_chargers
from site_portal.observed_state import ObservedState
from site_portal.text import natural_key
from site_portal.views import DeviceView


class DeviceAlarm(Struct, frozen=True):
    # A site's alarm (device_fault, uncontrolled, overdraw); or offline, wrong_password, bridge_down or unknown_id.
    alarm: str
    device: str
    name: str
    site: str  # empty for an unknown id
    text: str


def device_alarms(observed: ObservedState, devices: list[DeviceView]) -> list[DeviceAlarm]:
    """Alarms about power that is out of control come first."""
    alarms = [DeviceAlarm(_code(observed, d), d.id, d.name, d.site, d.alarm) for d in devices if d.alarm]
    alarms.sort(key=lambda alarm: (alarm.alarm not in ("uncontrolled", "overdraw"), natural_key(alarm.device)))
    return alarms + [DeviceAlarm(c.state, c.identity, c.identity, "", c.reason) for c in unknown_chargers(observed)]


def _code(observed: ObservedState, device: DeviceView) -> str:
    report = observed.devices[device.id].report if device.id in observed.devices else None
    if device.connector_state and observed.is_bridge_down:
        return "bridge_down"
    if report and report.endless and (report.fixed_w or report.fault):
        return "uncontrolled"
    if device.connector_state in ("offline", "wrong_password"):
        return device.connector_state
    return "device_fault" if report and report.fault else "overdraw"
