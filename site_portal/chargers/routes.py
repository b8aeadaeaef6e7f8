"""The operator's HTTP routes for chargers: their states, commands and frame logs. See `openapi.py`."""

from collections.abc import Callable

from aiohttp import web
from msgspec import Struct

from aggregator_service.protocol.messages import Id
from site_portal.chargers.commands import COMMANDS, ChargerCommands
from site_portal.chargers.listing import charger_list
from site_portal.http import body_of, json_response
from site_portal.observed_state import ObservedState
from site_portal.views import DeviceView


class CommandId(Struct, forbid_unknown_fields=True):
    id: Id | None = None  # a call that is repeated with the same id is carried out once


class ChargerRoutes:
    def __init__(
        self, observed: ObservedState, commands: ChargerCommands, devices: Callable[[], list[DeviceView]]
    ) -> None:
        self._observed, self._commands, self._devices = observed, commands, devices

    def routes(self) -> list[web.AbstractRouteDef]:
        return [
            web.get("/api/chargers", self.chargers),
            web.get("/api/chargers/{device}/frames", self.frames),
            *(web.post(f"/api/chargers/{{device}}/{command}", self.command) for command in COMMANDS),
            web.delete("/api/chargers/{device}/priority", self.end_priority),
        ]

    async def chargers(self, _request: web.Request) -> web.Response:
        return json_response(charger_list(self._observed, self._devices()))

    async def frames(self, request: web.Request) -> web.Response:
        return json_response(await self._commands.frames(self._connector(request)))

    async def command(self, request: web.Request) -> web.Response:
        id, body = self._connector(request), await body_of(request, CommandId)
        return json_response(await self._commands.give(id, request.path.rpartition("/")[2], body.id))

    async def end_priority(self, request: web.Request) -> web.Response:
        return json_response(await self._commands.set_priority(self._connector(request), has_priority=False))

    def _connector(self, request: web.Request) -> str:
        id, kinds = request.match_info["device"], ["charger", *["relay"] * request.path.endswith("/resume")]
        if not any(device.id == id and device.kind in kinds for device in self._devices()):
            raise web.HTTPNotFound(reason="there is no such charger or connector")
        return id
