"""Writes the board's state.json (format 1), so that its request, site and safe mode survive a power cut."""

import json
import os

from device_firmware.agent import Agent

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable

FORMAT = 1
FILE = "state.json"
DRAFT = "state.new"
PROGRESS_MS = 300_000  # the interval between writes when only the request's progress has changed
CHANGE_MS = 30_000  # the interval between writes of other changes, once a burst of writes is used up
BURST = 10
NEW_REQUEST_BURST = 100  # larger, because losing a new request costs more than losing a change


def write(text: str) -> None:
    try:
        with open(DRAFT, "w") as file:
            file.write(text)
        os.rename(DRAFT, FILE)  # atomic on littlefs
    except OSError as error:
        print("cannot save", FILE, "-", error)


class Saver:
    """Saves the agent's state when it changes, at a limited rate to spare the flash."""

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
            # A change of site or safe mode is always saved at once, because the site's cap depends on both.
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
