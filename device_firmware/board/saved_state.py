"""The board's state.json, format 1: what must survive a power cut."""

import json
import os

from device_firmware.agent import Agent

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable

FORMAT = 1
FILE = "state.json"
DRAFT = "state.new"
PROGRESS_MS = 300_000  # between writes that hold only progress
CHANGE_MS = 30_000  # between writes after changes, once the burst is used up
BURST = 10
NEW_REQUEST_BURST = 100  # losing a change costs little, but a new request would be gone


def write(text: str) -> None:
    try:
        with open(DRAFT, "w") as file:
            file.write(text)
        os.rename(DRAFT, FILE)  # atomic on littlefs
    except OSError as error:
        print("cannot save", FILE, "-", error)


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
