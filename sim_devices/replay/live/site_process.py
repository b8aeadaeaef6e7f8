"""A site in a process of its own, on the replay's clock. Pipes carry the clock; all else goes over MQTT."""

import asyncio
import contextlib
import logging
import os
import pickle
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from aggregator_service.circuits.tree import CircuitTree
from aggregator_service.errors import RunError
from aggregator_service.mqtt.broker_address import BrokerAddress
from aggregator_service.mqtt.link import Link
from aggregator_service.protocol import topics
from aggregator_service.safety.stored_holds import vouch
from aggregator_service.scheduling.cost_forecast import TariffTerms
from aggregator_service.settings.site_settings import SiteSettings
from aggregator_service.settings.wiring import WiringSettings
from aggregator_service.site.state_machine import Site
from aggregator_service.storage.store import Store
from aggregator_service.storage.wall_clock import WallClock
from sim_devices.replay.live.scenario_inputs import NoThrottle, ScenarioForecaster, ScenarioSupply

CONNECT_S = 5
STALL_S = 3.0  # a message that is awaited this long without any other arriving counts as dropped


class SiteProcess:
    """The replay's end of the pipes."""

    def __init__(self, name: str, process: asyncio.subprocess.Process) -> None:
        self.name, self._process = name, process

    @classmethod
    async def launch(cls, name: str) -> "SiteProcess":
        pipe = asyncio.subprocess.PIPE
        # -P and the explicit path keep the working folder's modules from standing in for ours.
        paths = [str(Path(__file__).parents[3]), *filter(None, [os.environ.get("PYTHONPATH")])]
        environment = {**os.environ, "PYTHONPATH": os.pathsep.join(paths)}
        process = await asyncio.create_subprocess_exec(
            sys.executable, "-P", "-m", __name__, stdin=pipe, stdout=pipe, env=environment, start_new_session=True
        )
        return cls(name, process)

    async def call(self, method: str, *arguments: object) -> Any:
        """Run a method of `_Child` over there."""
        stdin, stdout = self._process.stdin, self._process.stdout
        assert stdin and stdout
        try:
            stdin.write(pickle.dumps((method, arguments)))
            await stdin.drain()
            answer = pickle.loads(await stdout.readexactly(int.from_bytes(await stdout.readexactly(4))))
        except (OSError, asyncio.IncompleteReadError):
            raise RunError(f"the process of site {self.name} has stopped") from None
        if isinstance(answer, RunError):
            raise answer
        return answer

    async def stop(self) -> None:
        assert self._process.stdin
        self._process.stdin.close()
        try:
            await asyncio.wait_for(self._process.wait(), 10)
        except TimeoutError:
            self._process.kill()


class _Child:
    def __init__(self) -> None:
        self.link: Link | None = None
        self._mail: list[tuple[str, bytes]] = []
        self._sealed: list[tuple[str, bytes]] = []
        self._arrived = asyncio.Event()

    async def start(self, settings: SiteSettings, broker: BrokerAddress, start_s: float) -> list[str]:
        await _refuse_if_served(settings.id, broker)
        self._now_ms = -settings.slot_ms
        clock = WallClock(lambda: start_s + self._now_ms / 1000, -settings.slot_ms)
        store, tree = vouch(Store(None)), CircuitTree(settings.circuits, settings.volts)
        self._supply = ScenarioSupply(settings, tree, store, clock, -settings.slot_ms)
        self._forecaster = ScenarioForecaster(settings.slot_ms, start_s / 3600) if settings.tariff else None
        self._site = site = Site(
            settings,
            store,
            clock,
            -settings.slot_ms,
            supply=self._supply,
            forecaster=self._forecaster,
            throttle=NoThrottle(),
        )
        filters = [*site.device_filters(), *site.other_filters()]
        self.link = Link([broker], self._receive, site.connected, site.will)
        self.link.subscribe(filters)
        await self.link.wait_ready(CONNECT_S)
        return filters

    async def collect(self, count: int) -> int:
        """Wait for `count` more messages and set them aside for the next tick. Returns how many came."""
        assert self.link
        await self.link.wait_ready(6 * CONNECT_S)
        with contextlib.suppress(TimeoutError):
            while len(self._mail) < count:
                self._arrived.clear()
                await asyncio.wait_for(self._arrived.wait(), STALL_S)
        mail, self._mail = self._mail, []
        self._sealed += mail
        return len(mail)

    async def tick(
        self,
        now_ms: int,
        caps_w: list[int],
        fuses_a: Sequence[float],
        newcomers: dict[str, WiringSettings],
        money: tuple[TariffTerms, dict[int, float], float] | None,
        advise: bool,
    ) -> list[str]:
        """Give the site its messages and the scenario's present state. Returns the topics that it published on."""
        assert self.link
        self._now_ms = now_ms
        if self._supply.set(caps_w, fuses_a):
            self._site.replanning.ask("the scenario's supply has changed")
        if money and self._forecaster:
            self._forecaster.set(*money)
        for device, wiring in newcomers.items() if fuses_a else ():
            self._site.wiring.connect(device, wiring)
        mail, self._sealed = self._sealed, []
        for topic, payload in mail:
            self._site.receive(topic, payload, now_ms)
        if advise:
            self._site.advise(now_ms)
        messages = self._site.tick(now_ms)
        self.link.publish_all(messages)
        return [message.topic for message in messages]

    async def stop(self) -> None:
        """Leave nothing retained on the broker."""
        if self.link:
            for kind in ("routes", "status"):
                self.link.publish(topics.of_site(self._site.settings.id, kind), b"", retain=True)
            await self.link.close(leave_will=False)

    def _receive(self, topic: str, payload: bytes, retained: bool) -> None:
        if not retained:
            self._mail.append((topic, payload))
            self._arrived.set()


async def _refuse_if_served(site: str, broker: BrokerAddress) -> None:
    """A replay must not speak for a real site of the same name."""
    statuses: list[bytes] = []
    link = Link([broker], lambda _topic, payload, _retained: statuses.append(payload))
    link.subscribe([topics.of_site(site, "status")])
    try:
        await link.wait_ready(CONNECT_S)
        await asyncio.sleep(0.1)  # for the retained one
    finally:
        await link.close()
    if any(payload.startswith(b'{"online":true') for payload in statuses):
        raise RunError(f"a site named {site} is already online at {broker}")


async def _answer_calls() -> None:
    child = _Child()
    with contextlib.suppress(EOFError, BrokenPipeError):
        while True:
            method, arguments = await asyncio.to_thread(pickle.load, sys.stdin.buffer)
            try:
                answer = pickle.dumps(await getattr(child, method)(*arguments))
            except RunError as error:
                answer = pickle.dumps(error)
            sys.stdout.buffer.write(len(answer).to_bytes(4) + answer)
            sys.stdout.buffer.flush()
    await child.stop()


if __name__ == "__main__":
    logging.disable(logging.WARNING)  # a site's alarms are for an operator
    asyncio.run(_answer_calls())
