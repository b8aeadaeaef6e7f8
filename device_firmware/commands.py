"""What an owner may tell a device over MQTT: start, change or cancel a request. Each may safely come twice."""

from device_firmware import fields
from device_firmware.request import Request

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

    from device_firmware.agent import Agent

_AT_START = ("id", "energy_wh", "due_ms", "modes_w", "criticality", "mobile", "onboard_wh", "interruptible")
_CHANGEABLE = ("energy_wh", "due_ms", "criticality", "mobile")


def obey(agent: "Agent", payload: bytes, now_ms: int) -> "dict[str, Any]":
    """Returns the answer for the owner."""
    answer: dict[str, Any] = {"ok": True}
    try:
        command = fields.decode(payload)
        answer["ref"] = fields.text(command, "ref", 48, "")
        action = command.get("do")
        if action == "start":
            start(agent, command, now_ms)
        elif action in ("change", "cancel"):
            request = agent.request
            if request and agent.needs_energy and command.get("id", request.id) == request.id:
                agent.start(_changed(agent, request, command) if action == "change" else None, now_ms)
            elif action == "change" or agent.needs_energy:
                raise ValueError("id: there is no such open request")
        else:
            raise ValueError("do: expected start, change or cancel")
    except ValueError as error:
        answer["ok"], answer["reason"] = False, str(error)
    return answer


def start(agent: "Agent", wishes: "dict[str, Any]", now_ms: int) -> None:
    """Start a request, with the device's defaults for what `wishes` leaves out."""
    defaults = agent.profile.defaults
    data = _merged(defaults, wishes, _AT_START)
    data["id"] = data.get("id", f"{agent.lease.boot}-{agent.revision}")
    request = _checked(agent, data)
    if agent.request and agent.request.id == request.id:
        return
    if agent.needs_energy:
        raise ValueError("do: a request is open; change or cancel it")
    if not agent.plugged:
        raise ValueError("do: nothing is plugged in")
    if any(mode_w not in defaults.get("modes_w", request.modes_w) for mode_w in request.modes_w):
        raise ValueError("modes_w: this device has only " + str(defaults["modes_w"]))
    agent.start(request, now_ms)


def _changed(agent: "Agent", request: Request, wishes: "dict[str, Any]") -> Request:
    changed = _checked(agent, _merged(request.as_dict(), wishes, _CHANGEABLE))
    remaining_wh = request.remaining_wh + changed.energy_wh - request.energy_wh
    changed.remaining_wh = max(0, min(remaining_wh, fields.MAX_ENERGY_WH))
    return changed


def _checked(agent: "Agent", data: "dict[str, Any]") -> Request:
    request = Request(data)
    if request.mobile and agent.profile.safe_w:
        raise ValueError("mobile: a device with a safe mode cannot move")
    return request


def _merged(base: "dict[str, Any]", wishes: "dict[str, Any]", keys: "tuple[str, ...]") -> "dict[str, Any]":
    data = dict(base)
    data.update({key: wishes[key] for key in keys if key in wishes})
    return data
