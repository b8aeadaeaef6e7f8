"""The operator's main HTTP routes: pages, overview, devices, caps, requests, health and metrics. See `openapi.py`."""

import secrets
from collections import Counter
from collections.abc import Callable
from datetime import UTC, datetime
from typing import Annotated, Any

import msgspec
from aiohttp import web
from msgspec import Meta, Struct

from aggregator_service.mqtt.link import monotonic_ms
from aggregator_service.mqtt.operator_client import Operator
from aggregator_service.protocol.messages import (
    MAX_ENERGY_WH,
    Due,
    Finished,
    LoadSample,
    Watts,
)
from site_portal import views
from site_portal.bills import closed_requests
from site_portal.chargers.alarms import DeviceAlarm, device_alarms
from site_portal.chargers.listing import charger_list
from site_portal.connector_states import STATE_WORDS
from site_portal.http import STATIC, body_of, csv_response, json_response, query_of
from site_portal.metrics import Figures, exposition
from site_portal.observed_state import ObservedState
from site_portal.views import DeviceView, MoveView, SiteView

MAX_CHARTS = 24
MAX_ALARMS = 50
PAGES = {"/": "index.html"} | {f"/{name}": f"{name}.html" for name in ("site", "sheet", "drivers", "statement")}


class Overview(Struct):
    connected: bool
    sites: list[SiteView]
    history: dict[str, list[tuple[float, int, int, int] | None]]
    counts: dict[str, int]
    moves: list[MoveView]
    move_count: int
    demo: dict[str, Any] | None
    device_alarms: list[DeviceAlarm]  # the first `MAX_ALARMS`
    device_alarm_count: int
    connector_counts: dict[str, int]


class DeviceQuery(Struct):
    q: str = ""
    site: str = ""
    state: str = ""
    connector_state: str = ""
    offset: Annotated[int, Meta(ge=0)] = 0
    limit: Annotated[int, Meta(ge=1, le=5000)] = 100
    unheard: bool = False  # also list the configured chargers that have sent no report


class DevicePage(Struct):
    total: int
    devices: list[DeviceView]


class CapChange(Struct, forbid_unknown_fields=True):
    cap_w: Watts


class RequestTerms(Struct, forbid_unknown_fields=True, omit_defaults=True):
    energy_wh: Annotated[int, Meta(ge=1, le=MAX_ENERGY_WH)] | None = None
    due_ms: Due | None = None
    mobile: bool | None = None
    at_once: bool | None = None


class Api:
    def __init__(self, observed: ObservedState, operator: Operator, is_connected: Callable[[], bool]) -> None:
        self._observed, self._operator, self._is_connected = observed, operator, is_connected
        self._devices: tuple[int, list[DeviceView], list[DeviceView]] = (-1, [], [])

    def routes(self) -> list[web.AbstractRouteDef]:
        request = "/api/devices/{device}/request"
        return [
            *(web.get(path, self.page) for path in PAGES),
            web.static("/static", STATIC),
            web.get("/healthz", self.health),
            web.get("/readyz", self.health),
            web.get("/metrics", self.metrics),
            web.get("/api/overview", self.overview),
            web.get("/api/devices", self.devices),
            web.get("/api/finished.csv", self.finished),
            web.get("/api/sites/{site}/load", self.load),
            *(method("/api/sites/{site}/cap", self.cap) for method in (web.put, web.delete)),
            *(method(request, self.request) for method in (web.post, web.patch, web.delete)),
            web.post("/api/demo/{action:rush|cut}/{site}", self.demo),
        ]

    def device_views(self) -> list[DeviceView]:
        """The view of every device, computed at most four times a second however many pages are open."""
        if self._devices[0] != (quarter := monotonic_ms() // 250):
            observed, now_ms = self._observed, monotonic_ms()
            self._devices = (quarter, views.device_views(observed, now_ms), views.unheard_views(observed, now_ms))
        return self._devices[1]

    def with_unheard(self) -> list[DeviceView]:
        """`device_views`, and the configured chargers that are not among them."""
        return self.device_views() + self._devices[2]

    async def page(self, request: web.Request) -> web.StreamResponse:
        return web.FileResponse(STATIC / PAGES[request.path])

    async def health(self, request: web.Request) -> web.Response:
        connected = self._is_connected()
        return web.json_response(
            {"connected": connected}, status=200 if connected or request.path == "/healthz" else 503
        )

    async def metrics(self, _request: web.Request) -> web.Response:
        sites, counts = views.site_views(self._observed, monotonic_ms()), views.count_states(self.device_views())
        devices = self.with_unheard()
        chargers, alarms = charger_list(self._observed, devices), device_alarms(self._observed, devices)
        text = exposition(Figures(sites, counts, self._observed.move_count, self._is_connected(), chargers, alarms))
        return web.Response(body=text, headers={"Content-Type": "text/plain; version=0.0.4; charset=utf-8"})

    async def overview(self, _request: web.Request) -> web.Response:
        observed, now_ms = self._observed, monotonic_ms()
        sites = views.site_views(observed, now_ms)
        history = {site.id: list(observed.sites[site.id].history) for site in sites[:MAX_CHARTS]}
        counts, moves = views.count_states(self.device_views()), views.move_views(observed, now_ms)
        alarms = device_alarms(observed, self.with_unheard())
        connectors = Counter(device.connector_state for device in self.with_unheard())
        overview = Overview(
            connected=self._is_connected(),
            sites=sites,
            history=history,
            counts=counts,
            moves=moves,
            move_count=observed.move_count,
            demo=observed.demo,
            device_alarms=alarms[:MAX_ALARMS],
            device_alarm_count=len(alarms),
            connector_counts={state: connectors[state] for state in STATE_WORDS},
        )
        return json_response(overview)

    async def devices(self, request: web.Request) -> web.Response:
        query = query_of(request, DeviceQuery)
        words = query.q.casefold()
        found = [
            device
            for device in (self.with_unheard() if query.unheard else self.device_views())
            if query.site in ("", device.site)
            and query.state in ("", device.state, device.kind, "late" * device.late)
            and query.connector_state in ("", device.connector_state)
            and words in f"{device.id} {device.name}".casefold()
        ]
        found.sort(key=views.list_order)
        return json_response(DevicePage(len(found), found[query.offset : query.offset + query.limit]))

    async def load(self, request: web.Request) -> web.Response:
        samples: list[LoadSample] = (await self._operator.tell_site(self._site(request), {"do": "load"})).load
        return json_response(samples[::-1])

    async def finished(self, request: web.Request) -> web.Response:
        """Export closed requests as CSV. The export fails if a site does not answer, rather than omit that site."""
        rows: list[list[object]] = [["site", *(name.removesuffix("_s") for name in Finished.__struct_fields__)]]
        for site in [self._site(request)] if "site" in request.query else sorted(self._observed.sites):
            async for row in closed_requests(self._operator, site):
                fields = msgspec.structs.asdict(row).items()
                rows.append([site, *(_date(value) if name.endswith("_s") else value for name, value in fields)])
        return csv_response("finished.csv", rows)

    async def cap(self, request: web.Request) -> web.Response:
        order: dict[str, Any] = {"do": "clear_cap"}
        if request.method == "PUT":
            order = {"do": "set_cap", "cap_w": (await body_of(request, CapChange)).cap_w}
        await self._operator.tell_site(self._site(request), order)
        return web.Response(status=204)

    async def request(self, request: web.Request) -> web.Response:
        if (device := request.match_info["device"]) not in self._observed.devices:
            raise web.HTTPNotFound(reason="there is no such device")
        command = {"do": {"POST": "start", "PATCH": "change", "DELETE": "cancel"}[request.method]}
        if request.method != "DELETE":
            command |= msgspec.to_builtins(await body_of(request, RequestTerms))
        if request.method == "POST":  # the id stops a repeated command from starting two requests
            command["id"] = f"web-{secrets.token_hex(4)}"
        await self._operator.tell_device(device, command)
        return web.Response(status=204)

    async def demo(self, request: web.Request) -> web.Response:
        if self._observed.demo is None:
            raise web.HTTPNotFound(reason="this is not the demo")
        await self._operator.tell_demo({"do": request.match_info["action"], "site": self._site(request)})
        return web.Response(status=204)

    def _site(self, request: web.Request) -> str:
        site = request.match_info.get("site") or request.query["site"]
        if site not in self._observed.sites:
            raise web.HTTPNotFound(reason="there is no such site")
        return site


def _date(date_s: float) -> str:
    return datetime.fromtimestamp(date_s, UTC).isoformat(timespec="seconds")
