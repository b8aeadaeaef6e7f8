"""Finds a neighbouring site that would serve a car sooner, and reserves room there."""

import asyncio
import contextlib
import time
from typing import Any

from msgspec import Struct
from msgspec.structs import replace

from aggregator_service.errors import InputError, RunError
from aggregator_service.mqtt.link import monotonic_ms
from aggregator_service.mqtt.operator_client import Operator
from aggregator_service.protocol.ids import guest_id
from aggregator_service.protocol.messages import MAX_ROUTES, Ask, Request
from aggregator_service.protocol.units import MS_PER_HOUR, milli_up
from aggregator_service.settings.config import Config, RouteConfig
from site_portal.drivers.records import DriverRecords, Transfer
from site_portal.observed_state import ObservedState
from site_portal.views import DeviceView, device_view

LEAST_GAIN_MS = 20 * 60_000
MAX_FINISH_MS = 48 * MS_PER_HOUR
FRESH_MS = 10_000
TRANSFER_GRACE_MS = 2 * MS_PER_HOUR  # how long a transfer waits for the driver's card, on top of the travel time


class Offer(Struct, frozen=True):
    to: str
    travel_ms: int
    gain_ms: int
    free_chargers: int


class Offers:
    def __init__(self, config: Config, observed: ObservedState, operator: Operator, records: DriverRecords) -> None:
        self._config, self._observed, self._operator, self._records = config, observed, operator, records
        # By device: the request searched for, the start time, and the task.
        self._searches: dict[str, tuple[str | None, int, asyncio.Task[None]]] = {}
        self._found: dict[str, tuple[str | None, Offer | None]] = {}
        self._accepting = asyncio.Lock()  # so that two drivers are not sent to one free charger

    def latest(self, device: DeviceView) -> Offer | None:
        """The offer from the last search, without waiting for any site. Starts a new search if the last is old."""
        if not (device.kind == "charger" and device.open and device.card):
            return None
        request, at_ms, task = self._searches.get(device.id, (None, 0, None))
        if (task is None or task.done()) and (request != device.request or monotonic_ms() - at_ms > FRESH_MS):
            self._searches[device.id] = (device.request, monotonic_ms(), asyncio.create_task(self._search(device)))
        request, offer = self._found.get(device.id, (None, None))
        return offer if request == device.request else None

    async def accept(self, device: DeviceView, to: str) -> None:
        async with self._accepting:
            found = await self._find_offers(device, to) if device.open and device.card else []
            if not found:
                raise InputError("to: that site would no longer have this car ready sooner")
            ask, date_s = found[0][1], time.time()
            await self._operator.tell_site(to, {"do": "reserve", "device": guest_id(device.card), "ask": ask})
            transfer = Transfer(
                request=ask.request.id,
                to=to,
                until_s=date_s + (ask.ms + TRANSFER_GRACE_MS) / device.speed / 1000,
                energy_wh=device.remaining_wh and device.remaining_wh + ask.wh,
                trip_wh=ask.wh,
                due_s=None if device.due_ms is None else date_s + device.due_ms / device.speed / 1000,
                at_once=device.at_once,
            )
            self._records.set_transfer(device.card, transfer)

    async def _search(self, device: DeviceView) -> None:
        offers = []
        with contextlib.suppress(InputError, RunError):
            offers = [offer for offer, _ in await self._find_offers(device)]
        self._found[device.id] = (device.request, max(offers, key=lambda offer: offer.gain_ms, default=None))

    async def _find_offers(self, device: DeviceView, only: str | None = None) -> list[tuple[Offer, Ask]]:
        routes = [route for route in self._config.routes if route.origin == device.site and only in (None, route.to)]
        free = {route: tops_w for route in routes if (tops_w := self._free_chargers_w(route.to))}
        if not free:
            return []
        home = await self._operator.tell_site(device.site, {"do": "quote", "device": device.id})
        home_ms = MAX_FINISH_MS if home.finish_ms is None else min(home.finish_ms, MAX_FINISH_MS)
        if home.request is None or (device.due_ms is not None and not device.at_once and home_ms <= device.due_ms):
            return []
        nearest = sorted(free, key=lambda route: route.minutes)[:MAX_ROUTES]
        quotes = await asyncio.gather(*(self._quote(device, home.request, r, free[r], home_ms) for r in nearest))
        return [quote for quote in quotes if quote]

    async def _quote(
        self, device: DeviceView, request: Request, route: RouteConfig, tops_w: list[int], home_ms: int
    ) -> tuple[Offer, Ask] | None:
        travel_ms, top_w = round(route.minutes * 60_000), min(tops_w)
        modes_w = tuple(sorted({min(mode_w, top_w) for mode_w in request.modes_w}))
        ask = Ask("driver", 0, replace(request, modes_w=modes_w), travel_ms, milli_up(route.kwh), 1000)
        command: dict[str, Any] = {"do": "quote", "device": guest_id(device.card), "ask": ask}
        try:
            finish_ms = (await self._operator.tell_site(route.to, command)).finish_ms
        except (InputError, RunError):
            return None
        if finish_ms is None or (gain_ms := home_ms - travel_ms - finish_ms) < LEAST_GAIN_MS:
            return None
        return Offer(route.to, travel_ms, gain_ms, len(tops_w)), ask

    def _free_chargers_w(self, site: str) -> list[int]:
        """The maximum power of each idle charger at `site`, leaving out one charger for each driver on the way."""
        observed, now_ms = self._observed, monotonic_ms()
        if site not in observed.sites or observed.sites[site].state(now_ms) != "online":
            return []
        if "starting" in observed.status_of(site).alarms:
            return []
        volts = self._config.site(site).volts
        tops_w = [
            round(charger.max_a * volts * len(charger.phases_of(number)))
            for charger in self._config.chargers
            if charger.site == site
            for number, id in enumerate(charger.devices(), 1)
            if id in observed.devices and not observed.devices[id].report.fault
            if (view := device_view(observed, id, now_ms)).state == "idle" and view.connector_state in ("", "free")
        ]
        coming = sum(t.to == site and t.until_s > time.time() for t in self._records.transfers.values())
        return tops_w[coming:]
