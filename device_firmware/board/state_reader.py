"""Restores a board's request, site and safe mode from state.json after a restart."""

import os

from device_firmware import fields
from device_firmware.agent import Agent
from device_firmware.board.saved_state import FILE, FORMAT
from device_firmware.request import Request

SET_ASIDE = "state.bad"


def load(agent: Agent) -> None:
    """Restore the agent from state.json, if present. A damaged file is renamed, and the board starts afresh."""
    try:
        with open(FILE, "rb") as file:
            restore(agent, file.read(fields.MAX_MESSAGE_BYTES))
    except OSError:
        pass
    except ValueError as error:
        print(FILE, "is set aside as", SET_ASIDE, "-", error)
        os.rename(FILE, SET_ASIDE)


def restore(agent: Agent, payload: bytes) -> None:
    data = fields.decode(payload)
    fields.whole(data, "format", FORMAT, FORMAT)
    request = Request(fields.record(data["request"], "request")) if data.get("request") else None
    site, safe_w = fields.identifier(data, "site"), fields.whole(data, "safe_w", 0, fields.MAX_POWER_W)
    trip_ms = None if data.get("trip_ms") is None else fields.whole(data, "trip_ms", 0, fields.MAX_TIME_MS)
    route_number = fields.whole(data, "route_number", 0, 100, 0)
    profile = agent.profile
    if data.get("device") != profile.device:
        return
    if request:
        request.modes_w = [w for w in request.modes_w if w in profile.defaults["modes_w"]] or profile.defaults[
            "modes_w"
        ]
        agent.request = request
    if data.get("home") == profile.site:  # otherwise the board has since been provisioned for another site
        agent.site, agent.trip_ms, agent.route_number = site, trip_ms, route_number
        agent.safe_w = profile.safe_w if safe_w >= profile.safe_w else 0
