"""The MQTT commands with which an owner starts, changes or cancels a device's request. Repeating a command is safe."""

from device_firmware import fields
from device_firmware.profile import Profile
from device_firmware.request import Request

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

_CHANGEABLE = ("energy_wh", "due_ms", "criticality", "mobile", "at_once")
_AT_START = _CHANGEABLE + ("id", "modes_w", "onboard_wh", "interruptible", "tag")


def obey(
    command: "dict[str, Any]", request: Request | None, profile: Profile, plugged: bool, id: str
) -> Request | None:
    """Return the device's request after `command`: the same object if nothing changes, None after a cancellation."""
    action, is_open = command.get("do"), request is not None and request.remaining_wh > 0
    if action == "start":
        data = _merged(profile.defaults, command, _AT_START)
        data["id"] = data.get("id", id)
        started = _checked(profile, data)
        if request and request.id == started.id:
            return request
        if is_open:
            raise ValueError("do: a request is open; change or cancel it")
        if not plugged:
            raise ValueError("do: nothing is plugged in")
        if any(mode_w not in profile.defaults.get("modes_w", started.modes_w) for mode_w in started.modes_w):
            raise ValueError("modes_w: this device has only " + str(profile.defaults["modes_w"]))
        return started
    if action not in ("change", "cancel"):
        raise ValueError("do: expected start, change or cancel")
    if request and is_open and command.get("id", request.id) == request.id:
        return _changed(profile, request, command) if action == "change" else None
    if action == "change" or is_open:
        raise ValueError("id: there is no such open request")
    return request


def _changed(profile: Profile, request: Request, wishes: "dict[str, Any]") -> Request:
    changed = _checked(profile, _merged(request.as_dict(), wishes, _CHANGEABLE))
    remaining_wh = request.remaining_wh + changed.energy_wh - request.energy_wh
    changed.remaining_wh = max(0, min(remaining_wh, fields.MAX_ENERGY_WH))
    return changed


def _checked(profile: Profile, data: "dict[str, Any]") -> Request:
    request = Request(data)
    if request.mobile and profile.safe_w:
        raise ValueError("mobile: a device with a safe mode cannot move")
    return request


def _merged(base: "dict[str, Any]", wishes: "dict[str, Any]", keys: "tuple[str, ...]") -> "dict[str, Any]":
    data = dict(base)
    data.update({key: wishes[key] for key in keys if key in wishes})
    return data
