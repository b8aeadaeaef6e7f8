"""The board's state.json, format 1: what must survive a power cut."""

import json
import os

from device_firmware import fields
from device_firmware.agent import Agent
from device_firmware.request import Request

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable

FORMAT = 1
FILE = "state.json"
DRAFT = "state.new"
SET_ASIDE = "state.bad"
PROGRESS_MS = 300_000  # between writes that hold only progress
CHANGE_MS = 30_000  # between writes after changes, once the burst is used up
BURST = 10
NEW_REQUEST_BURST = 100  # losing a change costs little, but a new request would be gone


def load(agent: Agent) -> None:
    """A file that cannot be read is kept under another name, and the board starts afresh."""
    try:
        with open(FILE, "rb") as file:
            restore(agent, file.read(fields.MAX_MESSAGE_BYTES))
    except OSError:
        pass
    except ValueError as error:
        print(FILE, "is set aside as", SET_ASIDE, "-", error)
        os.rename(FILE, SET_ASIDE)


def write(text: str) -> None:
    try:
        with open(DRAFT, "w") as file:
            file.write(text)
        os.rename(DRAFT, FILE)  # atomic on littlefs
    except OSError as error:
        print("cannot save", FILE, "-", error)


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
    if data.get("home") == profile.site:  # otherwise it has been provisioned for another site since
        agent.site, agent.trip_ms, agent.route_number = site, trip_ms, route_number
        agent.safe_w = profile.safe_w if safe_w >= profile.safe_w else 0


class Saver:
    def __init__(self, agent: Agent, write: "Callable[[str], None]", now_ms: int) -> None:
        self._agent, self._write = agent, write
        self._place = (agent.site, agent.safe_w)
        self._revision = agent.revision
        self._request_id = agent.request and agent.request.id
        self._saved_ms = now_ms
        self._spent_until_ms = now_ms

    def tick(self, now_ms: int) -> None:
        agent = self._agent
        if agent.revision != self._revision:
            burst = NEW_REQUEST_BURST if agent.request and agent.request.id != self._request_id else BURST
            # The cap depends on where the board is and on its safe mode, so those never wait.
            if self._spent_until_ms - now_ms >= burst * CHANGE_MS and (agent.site, agent.safe_w) == self._place:
                return
            self._spent_until_ms = max(self._spent_until_ms, now_ms) + CHANGE_MS
        elif not agent.needs_energy or now_ms - self._saved_ms < PROGRESS_MS:
            return
        self._revision, self._saved_ms, self._place = agent.revision, now_ms, (agent.site, agent.safe_w)
        self._request_id = agent.request and agent.request.id
        state = {
            "format": FORMAT,
            "device": agent.profile.device,
            "home": agent.profile.site,
            "site": agent.site,
            "safe_w": agent.safe_w,
            "trip_ms": agent.trip_ms,
            "route_number": agent.route_number,
            "request": agent.request and agent.request.as_dict(),
        }
        self._write(json.dumps(state))
