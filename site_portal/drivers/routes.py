"""The HTTP routes of the driver's page, and the operator's routes for printing and revoking drivers' links."""

import time
from typing import Annotated

import segno
from aiohttp import web
from msgspec import Meta, Struct

from aggregator_service.mqtt.link import monotonic_ms
from aggregator_service.mqtt.operator_client import Operator
from aggregator_service.protocol.messages import Id
from aggregator_service.settings.config import Config
from aggregator_service.settings.tariff import TariffSettings
from site_portal.drivers.offers import Offers
from site_portal.drivers.opt_outs import OptOuts
from site_portal.drivers.records import DriverRecords
from site_portal.drivers.view import DriverView, driver_view
from site_portal.drivers.wishes import Wish
from site_portal.http import STATIC, body_of, json_response, query_of
from site_portal.observed_state import ObservedState
from site_portal.text import natural_key
from site_portal.views import DeviceView, device_view, unheard_view

# Rate limits for each link: the burst size, and the requests allowed each second.
READS, CHANGES = (60, 5.0), (10, 0.2)
MAX_LINKS = 200


class WishChange(Struct, forbid_unknown_fields=True):
    # The request that the page shows, so that a page left open cannot change the next driver's charge.
    request: Id | None
    wish: Wish
    remember: bool | None = None


class MoveChoice(Struct, forbid_unknown_fields=True):
    request: Id
    to: Id


class OptOutChoice(Struct, forbid_unknown_fields=True):
    request: Id
    opted_out: bool


class LinkQuery(Struct):
    site: str = ""
    device: str = ""
    offset: Annotated[int, Meta(ge=0)] = 0


class PrintedLink(Struct):
    device: str
    name: str
    site: str
    url: str
    qr: list[str]  # the QR code's rows, as strings of 0 and 1


class LinkPage(Struct):
    total: int
    links: list[PrintedLink]


class DriverRoutes:
    def __init__(
        self, config: Config, observed: ObservedState, operator: Operator, records: DriverRecords, opt_outs: OptOuts
    ) -> None:
        self._config, self._observed, self._operator, self._records = config, observed, operator, records
        self._offers, self._opt_outs = Offers(config, observed, operator, records), opt_outs
        # By device and whether for changes: the requests left, and when they were counted.
        self._rate_buckets: dict[tuple[str, bool], tuple[float, int]] = {}
        self._configured = {c.id: (c.name or c.id, c.site) for c in config.chargers}
        self._configured |= {relay.id: (relay.id, relay.site) for relay in config.relays}
        self._tariffs = {site.id: site.tariff for site in config.sites if site.tariff}

    def routes(self) -> list[web.AbstractRouteDef]:
        return [
            web.get("/d/{link}", self.page),
            web.get("/d/{link}/state", self.state),
            web.post("/d/{link}/wish", self.wish),
            web.post("/d/{link}/move", self.move),
            web.post("/d/{link}/opt-out", self.opt_out),
            web.get("/api/links", self.links),
            web.delete("/api/devices/{device}/link", self.revoke),
        ]

    async def page(self, _request: web.Request) -> web.StreamResponse:
        """Serve the page for any link. It holds no data, and tells the driver in their language if the link is void."""
        return web.FileResponse(STATIC / "driver.html")

    async def state(self, request: web.Request) -> web.Response:
        id = self._authorize_link(request)
        if id not in self._observed.devices and id not in self._observed.chargers:
            return json_response(DriverView(name=self._configured.get(id, (id,))[0], state="unavailable"))
        device = (device_view if id in self._observed.devices else unheard_view)(self._observed, id, monotonic_ms())
        view = driver_view(self._observed, device, time.time(), self._tariffs.get(device.site, TariffSettings()))
        view.needs_card = id in self._observed.chargers and self._config.ocpp.tags is not None
        if view.request:
            transfer, view.remembered = self._records.transfers.get(device.card), self._records.choices.get(device.card)
            view.moving_to = transfer.to if transfer and transfer.request == device.request else None
            view.offer = None if view.moving_to else self._offers.latest(device)
            if device.open and device.card and (view.is_charger or device.site in self._tariffs):  # the site learns
                view.opted_out = self._records.opted_out.get(device.card, bool(view.opted_out))
        return json_response(view)

    async def wish(self, request: web.Request) -> web.Response:
        id = self._authorize_link(request)
        change = await body_of(request, WishChange)
        device = self._device_with_request(id, change.request)
        if change.wish != Wish():
            await self._operator.tell_device(id, change.wish.command(device, time.time()))
        if change.remember is not None and change.request and device.card:
            self._records.remember(device.card, change.wish if change.remember and change.wish != Wish() else None)
        return web.Response(status=204)

    async def move(self, request: web.Request) -> web.Response:
        id = self._authorize_link(request)
        choice = await body_of(request, MoveChoice)
        await self._offers.accept(self._device_with_request(id, choice.request), choice.to)
        return web.Response(status=204)

    async def opt_out(self, request: web.Request) -> web.Response:
        id = self._authorize_link(request)
        choice = await body_of(request, OptOutChoice)
        await self._opt_outs.choose(self._device_with_request(id, choice.request), is_out=choice.opted_out)
        return web.Response(status=204)

    async def links(self, request: web.Request) -> web.Response:
        query = query_of(request, LinkQuery)
        seen = {
            id: (device.report.name or id, device.site)
            for id, device in self._observed.devices.items()
            if device.report.kind != "simulated" or id == query.device
        }
        chosen = [
            (id, name, site)
            for id, (name, site) in sorted((self._configured | seen).items(), key=lambda item: natural_key(item[0]))
            if query.site in ("", site) and query.device in ("", id)
        ]
        base = (self._config.dashboard.url or f"{request.scheme}://{request.host}").rstrip("/")
        links = []
        for id, name, site in chosen[query.offset : query.offset + MAX_LINKS]:
            url = f"{base}/d/{self._records.link(id)}"
            rows = segno.make_qr(url, error="m", mask=2).matrix  # trying all eight masks takes ten times as long
            links.append(PrintedLink(id, name, site, url, ["".join(map(str, row)) for row in rows]))
        return json_response(LinkPage(len(chosen), links))

    async def revoke(self, request: web.Request) -> web.Response:
        if (id := request.match_info["device"]) not in self._observed.devices and id not in self._configured:
            raise web.HTTPNotFound(reason="there is no such device")
        self._records.revoke(id)
        return web.Response(status=204)

    def _authorize_link(self, request: web.Request) -> str:
        """Check the link's signature and rate limit. Returns the id of the link's device."""
        self._records.refresh()
        if (id := self._records.device_of(request.match_info["link"])) is None:
            raise web.HTTPNotFound(reason="this link is not valid")
        is_change, now_ms = request.method == "POST", monotonic_ms()
        most, gain_a_second = CHANGES if is_change else READS
        left, then_ms = self._rate_buckets.get((id, is_change), (most, now_ms))
        if (left := min(most, left + gain_a_second * (now_ms - then_ms) / 1000)) < 1:
            raise web.HTTPTooManyRequests(reason="too many requests; wait a few seconds")
        self._rate_buckets[id, is_change] = (left - 1, now_ms)
        return id

    def _device_with_request(self, id: str, shown: str | None) -> DeviceView:
        if id not in self._observed.devices:
            raise web.HTTPConflict(reason="the device is not connected")
        device = device_view(self._observed, id, monotonic_ms())
        view = driver_view(self._observed, device, time.time())
        if view.state == "unavailable" or view.request != shown:
            raise web.HTTPConflict(reason="the device's request has changed, or the device is unavailable")
        return device
