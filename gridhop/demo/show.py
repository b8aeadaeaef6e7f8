"""Runs the demo's sites, and carries out the dashboard's demo commands: a rush of cars, or cutting a site off.

It also publishes the late energy beside what the paper's policy would have had. All of this goes over MQTT.
"""

import asyncio
import contextlib
import random
from collections.abc import Callable, Coroutine, Sequence
from contextlib import AbstractContextManager
from typing import Any, Literal

from msgspec import Struct

from aggregator_service.mqtt.broker_address import BrokerAddress
from aggregator_service.mqtt.link import Link, monotonic_ms
from aggregator_service.protocol import topics
from aggregator_service.protocol.messages import Answer, RefusedError, Status, decode, encode
from aggregator_service.scheduling.policies import POLICIES
from aggregator_service.settings.config import Config
from gridhop.processes import Process, until_first_ends, watch
from sim_devices.fleet import Fleet
from sim_devices.replay.shadow import Shadow
from sim_devices.scenarios.generate import random_car, routes_along_a_road
from sim_devices.scenarios.scenario import FORMAT, MAX_SLOTS, Scenario, Site

RUSH_CARS = 20
CUT_S = 20


class _Wish(Struct):
    do: Literal["rush", "cut"]
    site: str
    ref: str


class Show:
    def __init__(
        self, config: Config, fleet: Fleet, start_site: Callable[[str], AbstractContextManager[Process]]
    ) -> None:
        self._config, self._fleet, self._start_site = config, fleet, start_site
        self._slot_ms = round(config.slot_minutes * 60_000)
        self._caps_kw = {site.id: site.cap_kw for site in config.sites}
        sites, routes = tuple(Site(*item) for item in self._caps_kw.items()), routes_along_a_road(list(self._caps_kw))
        world = Scenario(
            format=FORMAT, slot_minutes=config.slot_minutes, slots=MAX_SLOTS, sites=sites, routes=routes, requests=()
        )
        self._shadow = Shadow(world, POLICIES["paper"])
        self._cuts = {site: asyncio.Event() for site in self._caps_kw}
        self._online: set[str] = set()
        self._rng = random.Random(config.fleet.seed)
        self._last_ref = ""
        fleet.on_begin = self._shadow.add

    async def run(self, brokers: Sequence[BrokerAddress], drive: Callable[[], Coroutine[Any, Any, None]]) -> None:
        """Runs the sites and, once they are up, `drive`."""
        self._link = Link(brokers, self._receive)
        self._link.subscribe([topics.demo("command"), topics.of_site("+", "status")])

        async def when_sites_are_up() -> None:
            while self._online < self._caps_kw.keys():
                await asyncio.sleep(0.05)
            await until_first_ends(drive(), self._compare())

        try:
            await until_first_ends(when_sites_are_up(), *map(self._keep_site, self._caps_kw))
        finally:
            await self._link.close()

    async def _keep_site(self, site: str) -> None:
        async def until_cut() -> None:
            await self._cuts[site].wait()

        while True:
            with self._start_site(site) as process:
                await until_first_ends(watch({f"site {site}": process}), until_cut())
                process.kill()  # no clean disconnect, as when the site's network is cut
            await asyncio.sleep(CUT_S)
            self._cuts[site].clear()

    async def _compare(self) -> None:
        while self._fleet.began_ms is None:
            await asyncio.sleep(0.01)
        while True:
            elapsed_ms = (monotonic_ms() - self._fleet.began_ms) * self._config.speed
            while self._shadow.slot < elapsed_ms // self._slot_ms:
                self._shadow.end_slot({site: kw * (site in self._online) for site, kw in self._caps_kw.items()})
            late = {"late_wh": self._fleet.late_wh, "paper_late_wh": round(self._shadow.late_kwh * 1000)}
            status = {"policy": self._config.policy, "requests": self._fleet.started, "elapsed_ms": elapsed_ms, **late}
            self._link.publish(topics.demo("status"), encode(status))
            await asyncio.sleep(0.1)

    def _receive(self, topic: str, payload: bytes, _retained: bool) -> None:
        with contextlib.suppress(RefusedError):
            if topic == topics.demo("command"):
                wish = decode(payload, _Wish)
                refusal = "" if wish.ref == self._last_ref else self._grant(wish)
                self._link.publish(topics.demo("answer"), encode(Answer(not refusal, wish.ref, refusal)))
            elif (site := topics.levels(topic)[1]) in self._caps_kw:
                if (status := decode(payload, Status)).online:
                    self._online.add(site)
                    self._caps_kw[site] = status.cap_w / 1000
                else:
                    self._online.discard(site)

    def _grant(self, wish: _Wish) -> str:
        """Carry out a demo command. Return the reason for a refusal, or "" on success."""
        if wish.site not in self._cuts:
            return "site: not one of the demo's sites"
        self._last_ref = wish.ref
        if wish.do == "cut":
            self._cuts[wish.site].set()
            return ""
        cars = (random_car("rush", wish.site, 0, self._config.slot_minutes / 60, self._rng) for _ in range(RUSH_CARS))
        return "" if sum(self._fleet.begin(car, self._slot_ms) for car in cars) else "every simulated car is busy"
