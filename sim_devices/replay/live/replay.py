"""Replays a scenario through a real broker. The clock stops at each slot boundary until all messages are exchanged."""

import asyncio
import math
import time
from collections import defaultdict
from collections.abc import Callable

from msgspec import Struct

from aggregator_service.errors import InputError, RunError
from aggregator_service.mqtt.broker_address import BrokerAddress
from aggregator_service.protocol import messages
from aggregator_service.protocol.units import milli_down, milli_up
from aggregator_service.settings.site_settings import SiteSettings
from aggregator_service.settings.tariff import TariffSettings
from aggregator_service.settings.wiring import WiringSettings
from device_firmware.agent import Agent
from device_firmware.profile import Profile
from sim_devices.device import allow_connections
from sim_devices.replay.calendar import start_s
from sim_devices.replay.live.post import CountedDevice, Post, count_down
from sim_devices.replay.live.silent_agent import SilentAgent
from sim_devices.replay.live.site_process import SiteProcess
from sim_devices.replay.market import ScenarioMarket
from sim_devices.replay.names import wire_names
from sim_devices.replay.offline_site import device_request, later_caps_kw, slot_ms
from sim_devices.scenarios.progress import Progress
from sim_devices.scenarios.scenario import Request, Scenario, Site
from sim_devices.scenarios.schedule import Row

MAX_SITES = 64
MAX_CONNECTIONS = 15_000
CONNECT_BATCH = 64  # below the listen backlog of either broker
RECONNECT_S = 30


class LiveRun(Struct, frozen=True):
    schedule: list[Row]
    messages: int
    dropped: int


async def replay_live(
    scenario: Scenario, policy: str, broker: BrokerAddress, slot_seconds: float, on_slot: Callable[[int], None]
) -> LiveRun:
    """The schedule that the devices applied. Each slot lasts at least `slot_seconds` of real time."""
    if len(scenario.sites) > MAX_SITES:
        raise InputError(f"sites: a live replay starts a process for each site, at most {MAX_SITES}")
    allow_connections(min(len(scenario.requests), MAX_CONNECTIONS // 2) + 2 * len(scenario.sites))
    run = _LiveReplay(scenario, broker)
    try:
        await run.start_sites(policy)
        for slot in range(scenario.slots):
            ends = time.monotonic() + slot_seconds
            await run.play(slot)
            if run.post.dropped > run.post.sent // 10:
                raise RunError(f"the broker at {broker} drops our messages; the login must be free to use every topic")
            await asyncio.sleep(ends - time.monotonic())
            on_slot(slot + 1)
    finally:
        await run.stop()
    return LiveRun(run.rows, run.post.sent, run.post.dropped)


class _LiveReplay:
    def __init__(self, scenario: Scenario, broker: BrokerAddress) -> None:
        self.scenario, self.broker = scenario, broker
        self.slot_ms = slot_ms(scenario)
        self.now_ms = 0
        self.rows: list[Row] = []
        self.site_names = wire_names(site.id for site in scenario.sites)
        self.device_names = wire_names(request.id for request in scenario.requests)
        self.routes = scenario.routes_from()
        self.markets = {site.id: ScenarioMarket(site, scenario) for site in scenario.sites if scenario.has_money}
        self.sites: dict[str, SiteProcess] = {}
        # The wiring of new devices, by site, not yet passed to that site.
        self.newcomers: dict[str, dict[str, WiringSettings]] = defaultdict(dict)
        self.devices: dict[CountedDevice, Progress] = {}  # each with the true state of its load
        self.arrivals: dict[int, list[Request]] = defaultdict(list)
        for request in scenario.requests:
            self.arrivals[request.arrival].append(request)

    async def start_sites(self, policy: str) -> None:
        for name in self.site_names.values():
            self.sites[name] = await SiteProcess.launch(name)
        starts = [
            self.sites[self.site_names[site.id]].call(
                "start", self._settings(site, policy), self.broker, start_s(self.scenario)
            )
            for site in sorted(self.scenario.sites, key=lambda site: site.id)
        ]
        answers = await asyncio.gather(*starts, return_exceptions=True)
        filters = {}
        for name, answer in zip(self.sites, answers, strict=True):
            if isinstance(answer, BaseException):
                raise answer
            filters[name] = answer
        self.post = Post(self.sites, filters)
        self.now_ms = -self.slot_ms  # the sites publish their routes before slot 0
        await self._tick_sites(0)

    async def stop(self) -> None:
        await asyncio.gather(*(device.close() for device in self.devices))
        await asyncio.gather(*(site.stop() for site in self.sites.values()))

    async def play(self, slot: int) -> None:
        if not self.devices and slot not in self.arrivals:
            return
        self.now_ms = slot * self.slot_ms
        leaving = []
        for device, progress in self.devices.items():
            if isinstance(device.agent, SilentAgent):
                device.agent.count(progress, self.now_ms)
            if not progress.remaining_kwh:
                self._finish(device.agent, progress)
                leaving.append(device)
            elif progress.request.departure == slot:
                device.agent.start(None, self.now_ms)
                leaving.append(device)
        await self._connect(self.arrivals.pop(slot, []))
        await self._exchange_messages(slot)
        for device in leaving:
            del self.devices[device]
        await asyncio.gather(*(device.close() for device in leaving))
        self._record(slot)

    def _finish(self, agent: Agent, progress: Progress) -> None:
        """Finish a request. A car that is full early first reports the energy it really took, as a charger would."""
        if progress.unneeded_kwh and agent.request:
            agent.give_up_lease(self.now_ms)
            agent.request.remaining_wh = milli_up(progress.unneeded_kwh)
            agent.tick(self.now_ms)
        agent.finish()

    def _settings(self, site: Site, policy: str) -> SiteSettings:
        routes = tuple(
            messages.Route(self.site_names[route.to], route.slots * self.slot_ms, milli_up(route.kwh))
            for route in self.routes[site.id]
        )
        name = self.site_names[site.id]
        return SiteSettings(
            id=name,
            cap_w=0,
            policy=policy,
            slot_ms=self.slot_ms,
            lease_ms=3 * self.slot_ms,
            routes=routes,
            circuits=site.circuits,
            volts=site.volts,
            plan_gap_ms=0,
            tariff=TariffSettings(worth_per_kwh=self.scenario.worth_per_kwh) if self.markets else None,
            advice_gap_ms=math.inf,  # the replay says when
        )

    async def _connect(self, requests: list[Request]) -> None:
        count = len(self.devices) + len(requests)
        if count > MAX_CONNECTIONS:
            raise InputError(f"requests: {count} are present at once; a live replay takes {MAX_CONNECTIONS}")
        allow_connections(count + 2 * len(self.sites))
        for index, request in enumerate(requests, 1):
            name, progress = self.device_names[request.id], Progress(request)
            profile = Profile({"device": name, "site": self.site_names[request.site], "kind": "simulated"})
            device = CountedDevice(profile, self.broker, lambda: self.now_ms, self.post, is_silent=request.silent)
            due_ms = (request.deadline - request.arrival) * self.slot_ms
            device.agent.start(device_request(progress, name, due_ms), self.now_ms)
            device.follow()
            self.devices[device] = progress
            self.newcomers[request.site][name] = WiringSettings(request.circuit, request.phases, request.amps_per_kw)
            if index % CONNECT_BATCH == 0:
                await self._wait_for_links()
        await self._wait_for_links()

    async def _wait_for_links(self) -> None:
        pending = [device.link for device in self.devices if not device.link.ready]
        if await count_down(lambda: sum(not link.ready for link in pending), RECONNECT_S):
            failure = next(link.failure for link in pending if not link.ready)
            raise RunError(f"a simulated device cannot connect: {failure}")

    async def _exchange_messages(self, slot: int) -> None:
        """Exchange reports, grants and confirmations until none is left; then likewise advice, asks and moves."""
        await self._each_device(lambda device: device.agent.tick(self.now_ms))
        await self._subscribe()
        await self._settle(slot)
        await self._settle(slot, advise=True)
        while await self._each_device(lambda device: device.agent.consider_move(self.now_ms)):
            await self._settle(slot)

    async def _settle(self, slot: int, *, advise: bool = False) -> None:
        await self._tick_sites(slot, advise=advise)
        while await self._each_device(lambda device: device.agent.tick(self.now_ms)):
            await self._tick_sites(slot)

    async def _subscribe(self) -> None:
        """Subscribe in two rounds: a mobile device needs its site's routes to know which sites' statuses to watch."""
        for device in self.devices:
            device.follow()
        agents = [device.agent for device in self.devices if len(device.agent.subscriptions()) > 1]
        self.post.dropped += await count_down(lambda: sum(not agent.neighbours.slot_ms for agent in agents))
        for device in self.devices:
            device.follow()
        await self._wait_for_links()

    async def _each_device(self, act: Callable[[CountedDevice], None]) -> bool:
        """Apply `act` to every device and deliver the messages. Returns whether any device sent a message."""
        before = self.post.sent
        for device in self.devices:
            act(device)
            if self.post.crowded:
                await self.post.deliver()
        await self.post.deliver()
        return self.post.sent > before

    async def _tick_sites(self, slot: int, *, advise: bool = False) -> None:
        calls = []
        for site in self.scenario.sites:
            caps_w = [milli_down(kw) for kw in (site.left_kw(slot), *later_caps_kw(site, slot))]
            child, newcomers = self.sites[self.site_names[site.id]], self.newcomers.pop(site.id, {})
            market = self.markets.get(site.id)
            money = market and (market.terms(slot), market.new_others_kw(slot), market.peak_kw)
            calls.append(child.call("tick", self.now_ms, caps_w, site.left_a(slot), newcomers, money, advise))
        for published in await asyncio.gather(*calls):
            self.post.sites_sent(published)
        await self.post.deliver()

    def _record(self, slot: int) -> None:
        hours, imports_kw = self.scenario.slot_hours, {site.id: site.other_at(slot) for site in self.scenario.sites}
        for device, progress in self.devices.items():
            agent, request = device.agent, progress.request
            if agent.site != self.site_names[progress.site]:
                route = next(r for r in self.routes[progress.site] if self.site_names[r.to] == agent.site)
                self.rows.append(Row(slot, request.id, progress.site, 0.0, route.to))
                progress.move(route, slot)
                self.newcomers[route.to][agent.profile.device] = WiringSettings(
                    None, request.phases, request.amps_per_kw
                )
            elif agent.output_w:
                mode_kw = next(kw for kw in request.modes_kw if milli_up(kw) == agent.output_w)
                self.rows.append(Row(slot, request.id, progress.site, mode_kw))
                imports_kw[progress.site] += min(mode_kw, progress.remaining_kwh / hours)
                progress.draw(mode_kw, hours)
        for id, market in self.markets.items():
            market.peak_kw = max(market.peak_kw, imports_kw[id])
