"""Sends an operator's command to a connector, waits for the charger's answer, and says what has come of it."""

import asyncio
import secrets
from typing import Any

from msgspec import Struct

from aggregator_service.errors import InputError, RunError
from aggregator_service.mqtt.link import monotonic_ms
from aggregator_service.mqtt.operator_client import Operator
from aggregator_service.protocol.chargers import LoggedFrame
from aggregator_service.protocol.messages import Answer
from site_portal.connector_states import STATE_WORDS, UNREACHABLE, UNUSABLE
from site_portal.observed_state import ObservedState
from site_portal.text import natural_key, printable
from site_portal.views import DeviceView, device_view, device_views, unheard_view

POLL_S = 0.4
PATIENCE_MS = 50_000  # a charger has 15 s for each call, and other calls may be ahead in its queue

# The commands by their names in routes and on the command line.
COMMANDS = {
    "stop": "hold the car at 0 A until the charge is resumed or the car leaves",
    "resume": "let a stopped or cancelled charge go on, or try a relay again that has tripped",
    "unlock": "stop the charge, and have the charger release the cable",
    "reboot": "restart the whole charger, which interrupts the charges on all its connectors",
    "out-of-service": "give the connector no power, and have the charger turn new cars away",
    "in-service": "put the connector back in service",
    "priority": "put the car ahead of the others, whatever the price",
}
_DONE = {
    "stop": "The car gets no power until the charge is resumed or the car leaves",
    "resume": "It gets power again as soon as there is room",
}


class NotCarriedOutError(RunError):
    """The command is sound, but the charger has refused it, is offline, or is in no state for it."""


class Outcome(Struct, frozen=True):
    id: str
    command: str
    message: str
    ok: bool = True


class FrameLog(Struct, frozen=True):
    charger: str
    frames: list[LoggedFrame]  # oldest first


class ChargerCommands:
    def __init__(self, observed: ObservedState, operator: Operator) -> None:
        self._observed, self._operator = observed, operator

    async def give(self, id: str, command: str, command_id: str | None = None) -> Outcome:
        """Carry out one of `COMMANDS`. Calls with the same `command_id` count as one."""
        if command == "priority":
            return await self.set_priority(id, has_priority=True)
        message = {"do": command.replace("-", "_"), "id": command_id or secrets.token_hex(8)}
        ends_ms = monotonic_ms() + PATIENCE_MS
        while (answer := await self._tell(id, message)).running:
            if monotonic_ms() > ends_ms:
                raise RunError(f"{id}: the charger has not answered in {PATIENCE_MS // 1000} s, and may still obey")
            await asyncio.sleep(POLL_S)
        return Outcome(id, command, f"{printable(answer.reason) or _DONE.get(command, 'Done')}.")

    async def set_priority(self, id: str, *, has_priority: bool) -> Outcome:
        device = self._view(id)
        if device.connector_state in UNUSABLE:
            raise NotCarriedOutError(f"{id}: {STATE_WORDS[device.connector_state]}, so its car cannot have priority")
        if not device.open:
            raise NotCarriedOutError(f"{id}: No car is asking for power there")
        policy = self._observed.status_of(device.site).policy
        if has_priority and policy not in ("", "lookahead"):
            raise NotCarriedOutError(
                f"{id}: {device.site} uses the policy {policy}, and only lookahead gives a car priority. "
                "Stop other cars instead"
            )
        await self._tell(id, {"do": "change", "id": device.request, "at_once": has_priority})
        words = f"The car goes first, whatever the price.{self._rivals(device)}"
        return Outcome(id, "priority", words if has_priority else "The car takes its turn with the others.")

    async def frames(self, id: str) -> FrameLog:
        first = self._observed.chargers[id].id if id in self._observed.chargers else id
        pages = [await self._tell(first, {"do": "frames"})]
        while pages[-1].next is not None:
            pages.append(await self._tell(first, {"do": "frames", "before": pages[-1].next}))
        return FrameLog(first, [frame for page in pages for frame in page.frames][::-1])

    def _rivals(self, device: DeviceView) -> str:
        others = device_views(self._observed, monotonic_ms(), device.site)
        ids = sorted((other.id for other in others if other.at_once and other.id != device.id), key=natural_key)
        return f" Also set to go first, and so possibly ahead of it: {', '.join(ids)}." if ids else ""

    def _view(self, id: str) -> DeviceView:
        return (device_view if id in self._observed.devices else unheard_view)(self._observed, id, monotonic_ms())

    async def _tell(self, id: str, message: dict[str, Any]) -> Answer:
        try:
            return await self._operator.tell_device(id, message)
        except InputError as error:
            reason = printable(str(error).partition(" refused: ")[2].removeprefix("do: "))
            if reason.startswith("expected start"):
                reason = "the running bridge is too old for this command; restart it"
            raise NotCarriedOutError(f"{id}: {reason}") from error
        except RunError as error:
            if id not in self._observed.chargers:
                raise
            device = self._view(id)
            if id not in self._observed.devices and (charger := self._observed.chargers[id].id) != id:
                raise NotCarriedOutError(f"{id}: {charger} is offline, or has no such connector") from error
            if device.connector_state in UNREACHABLE:
                raise NotCarriedOutError(f"{id}: The charger is offline. {device.reason}") from error
            raise
