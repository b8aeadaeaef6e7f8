"""A simulated charger on a WebSocket of its own, in real time."""

import asyncio
import base64
import contextlib
import random
import re
import ssl
import time
from urllib.parse import unquote

import aiohttp

from aggregator_service.mqtt.link import monotonic_ms
from sim_devices.chargers.charger import SimulatedCharger
from sim_devices.chargers.traits import ChargerTraits

STEP_S = 0.1


class ChargerClient:
    def __init__(self, traits: ChargerTraits, url: str, password: str, tls: ssl.SSLContext | None = None) -> None:
        """The URL ends in the charger's identity, percent-encoded."""
        self.charger = SimulatedCharger(traits, lambda _now_ms: time.time(), monotonic_ms())
        self._url, self._tls = url, tls
        if "hex_password" in traits.quirks and not re.fullmatch("[0-9a-fA-F]{32,40}", password):
            raise ValueError("this charger takes only a password of 32 to 40 hexadecimal digits")
        login = base64.b64encode(f"{unquote(url.rpartition('/')[2])}:{password}".encode()).decode()
        self._headers = {} if "no_password" in traits.quirks else {"Authorization": f"Basic {login}"}
        self._socket: aiohttp.ClientWebSocketResponse | None = None

    async def run(self, session: aiohttp.ClientSession) -> None:
        """Run until cancelled. The charger goes on enforcing its profiles while it has no connection."""
        async with asyncio.TaskGroup() as tasks:
            tasks.create_task(self._stay_connected(session))
            while True:
                self.charger.step(monotonic_ms())
                await self._flush()
                await asyncio.sleep(STEP_S)

    async def _stay_connected(self, session: aiohttp.ClientSession) -> None:
        charger, traits = self.charger, self.charger.traits
        protocols = [] if "no_subprotocol" in traits.quirks else [f"ocpp{traits.version}"]
        while True:
            with contextlib.suppress(aiohttp.ClientError, OSError, TimeoutError):
                async with asyncio.timeout(10):
                    socket = await session.ws_connect(
                        self._url, protocols=protocols, headers=self._headers, ssl=self._tls or True,
                        timeout=aiohttp.ClientWSTimeout(ws_close=0.1),
                    )  # fmt: skip
                async with socket:
                    self._socket = socket
                    charger.connect()
                    async for message in socket:
                        if message.type == aiohttp.WSMsgType.TEXT:
                            charger.hear(message.data)
                            await self._flush()
            self._socket = None
            charger.disconnect()
            await asyncio.sleep(random.uniform(0.3, 1))

    async def _flush(self) -> None:
        if socket := self._socket:
            with contextlib.suppress(aiohttp.ClientError, OSError):
                while self.charger.outbox:
                    await socket.send_str(self.charger.outbox.pop(0))
                if self.charger.wants_to_hang_up:
                    await socket.close()
