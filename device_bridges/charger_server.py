"""The WebSocket server that OCPP chargers connect to, with its authentication and rate limit."""

import asyncio
import base64
import binascii
import contextlib
import hmac
import logging
import ssl
from collections.abc import Callable, Mapping
from typing import cast

from aiohttp import WSMsgType, web

from aggregator_service.errors import InputError, RunError
from aggregator_service.mqtt.link import monotonic_ms
from aggregator_service.storage.store import StoreError
from device_bridges.bridge import Bridge
from device_bridges.ocpp.charger import Charger
from device_bridges.ocpp.frames import Version

log = logging.getLogger(__name__)

MAX_FRAME_BYTES = 262_144
FRAMES_A_SECOND = 20
BURST = 200
BYTES_A_FRAME = 4096  # for the rate limit, a larger frame counts as several
WARN_AGAIN_MS = 60_000
MAX_WARNINGS = 200  # distinct warnings logged within WARN_AGAIN_MS


class Server:
    def __init__(self, bridge: Bridge, password_of: Callable[[str], str], fail: Callable[[StoreError], None]) -> None:
        self._bridge, self._password_of, self._fail = bridge, password_of, fail
        self._chargers: Mapping[str, Charger] = {
            charger.station.config.identity or id: charger for id, charger in bridge.chargers.items()
        }
        self._sockets: dict[Charger, tuple[web.WebSocketResponse, asyncio.BaseTransport | None]] = {}
        self._budget_used_until_ms: dict[Charger, float] = {}
        self._sending: set[asyncio.Task[None]] = set()
        self._warned_at_ms: dict[str, int] = {}
        self._runner = web.ServerRunner(web.Server(self._handle, access_log=None), shutdown_timeout=1)

    async def start(self, host: str, port: int, tls: ssl.SSLContext | None) -> None:
        await self._runner.setup()
        try:
            await web.TCPSite(self._runner, host, port, ssl_context=tls, backlog=1024).start()
        except OSError as error:
            raise RunError(f"ocpp.listen: cannot listen on {host}:{port}: {error.strerror}") from error
        log.info("chargers connect to %s://%s:%d/ID", "wss" if tls else "ws", host, port)

    async def close(self) -> None:
        for charger in list(self._sockets):
            self._hang_up(charger)
        await self._runner.cleanup()

    def flush(self, charger: Charger, now_ms: int) -> None:
        """Send a charger's pending frames, or close its connection if it is dead.

        This never waits, so a charger that does not read its socket cannot delay the others.
        """
        if charger.is_dead:
            self._hang_up(charger)
        elif (frames := self._bridge.frames(charger, now_ms)) and charger in self._sockets:
            task = asyncio.create_task(self._send(charger, self._sockets[charger][0], frames))
            self._sending.add(task)
            task.add_done_callback(self._sending.discard)

    async def _handle(self, request: web.BaseRequest) -> web.StreamResponse:
        identity = request.path.rstrip("/").rpartition("/")[2]
        if (charger := self._chargers.get(identity)) is None:
            self._warn_once(
                f"refused the unknown charger {identity[:100]!r} from {request.remote}; add it under [[chargers]]"
            )
            return web.Response(status=404, text="unknown charger")
        if refusal := self._login_refusal(request, identity, charger):
            self._warn_once(f"refused the charger {identity} from {request.remote}: {refusal}")
            return web.Response(status=401, headers={"WWW-Authenticate": 'Basic realm="gridhop"'})
        pinned = charger.station.config.version
        protocols = [f"ocpp{version}" for version in ([pinned] if pinned else ["1.6", "2.0.1"])]
        socket = web.WebSocketResponse(
            protocols=protocols, max_msg_size=MAX_FRAME_BYTES, compress=False, decode_text=False
        )
        if not socket.can_prepare(request):
            return web.Response(status=426, text="this is a WebSocket for OCPP")
        await socket.prepare(request)
        version = cast(Version, (socket.ws_protocol or "").removeprefix("ocpp") or pinned or "1.6")
        self._hang_up(charger)
        self._sockets[charger] = (socket, request.transport)
        charger.connected(version, monotonic_ms())
        log.info("%s has connected, with OCPP %s", identity, version)
        try:
            await self._listen(charger, socket)
        except StoreError as error:
            self._fail(error)
        finally:
            if self._is_current(charger, socket):
                log.info("%s has disconnected", identity)
                self._hang_up(charger)
        return socket

    async def _listen(self, charger: Charger, socket: web.WebSocketResponse) -> None:
        async for message in socket:
            if message.type == WSMsgType.ERROR:
                self._warn_once(f"{charger.station.config.id}: {message.data}")
            if message.type not in (WSMsgType.TEXT, WSMsgType.BINARY) or not self._is_current(charger, socket):
                return
            now_ms = monotonic_ms()
            charger.hear(message.data.decode(errors="replace"), now_ms)
            await self._send(charger, socket, self._bridge.frames(charger, now_ms))
            # A charger over the rate limit is read more slowly. No frame is dropped, since the charger may be sending
            # the messages that it queued while offline.
            cost_ms = (1 + len(message.data) // BYTES_A_FRAME) * 1000 / FRAMES_A_SECOND
            used_until_ms = self._budget_used_until_ms[charger] = (
                max(now_ms, self._budget_used_until_ms.get(charger, 0)) + cost_ms
            )
            if (wait_ms := used_until_ms - now_ms - BURST * 1000 / FRAMES_A_SECOND) > 0:
                self._warn_once(f"{charger.station.config.id} sends more than {FRAMES_A_SECOND} frames a second")
                await asyncio.sleep(wait_ms / 1000)

    async def _send(self, charger: Charger, socket: web.WebSocketResponse, frames: list[str]) -> None:
        try:
            for frame in frames:
                await socket.send_str(frame)
        except (ConnectionError, RuntimeError):
            if self._is_current(charger, socket):
                self._hang_up(charger)

    def _login_refusal(self, request: web.BaseRequest, identity: str, charger: Charger) -> str:
        """Why the charger's login is refused, or an empty string if the login is valid."""
        scheme, _, encoded = request.headers.get("Authorization", "").partition(" ")
        try:
            name, _, given = base64.b64decode(encoded.strip()).partition(b":")
            password = self._password_of(charger.station.config.id)
        except (binascii.Error, InputError, ValueError) as error:
            return str(error) if isinstance(error, InputError) else "the Authorization header cannot be read"
        if scheme.lower() != "basic":
            return "no password was sent; turn on Basic authentication in the charger"
        if name != identity.encode():
            return "the user name must be the charger's id"
        forms = [password.encode()]
        with contextlib.suppress(ValueError):  # OCPP 1.6 security annex: a charger takes its key as hexadecimal
            forms.append(bytes.fromhex(password))
        return "" if any(hmac.compare_digest(given, form) for form in forms) else "the password is wrong"

    def _is_current(self, charger: Charger, socket: web.WebSocketResponse) -> bool:
        return charger in self._sockets and self._sockets[charger][0] is socket

    def _hang_up(self, charger: Charger) -> None:
        _, transport = self._sockets.pop(charger, (None, None))
        if isinstance(transport, asyncio.WriteTransport):
            transport.abort()
        if charger.is_connected:
            charger.disconnected(monotonic_ms())

    def _warn_once(self, text: str) -> None:
        now_ms = monotonic_ms()
        self._warned_at_ms = {
            told: at_ms for told, at_ms in self._warned_at_ms.items() if now_ms - at_ms < WARN_AGAIN_MS
        }
        if text not in self._warned_at_ms and len(self._warned_at_ms) < MAX_WARNINGS:
            self._warned_at_ms[text] = now_ms
            log.warning("%s", text)
