"""The WebSocket server that OCPP chargers connect to, with its rate limit."""

import asyncio
import logging
import ssl
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import cast

from aiohttp import WSMsgType, web

from aggregator_service.errors import InputError, RunError
from aggregator_service.mqtt.link import monotonic_ms
from aggregator_service.storage.store import StoreError
from device_bridges.bridge import Bridge
from device_bridges.bridge_status import StatusBoard, printable
from device_bridges.charger_login import Network, identity_in, is_trusted, login_refusal
from device_bridges.ocpp.charger import Charger
from device_bridges.ocpp.frame_log import FrameLog
from device_bridges.ocpp.frames import Version

log = logging.getLogger(__name__)

MAX_FRAME_BYTES = 262_144
FRAMES_A_SECOND = 20
BURST = 200
BYTES_A_FRAME = 4096  # for the rate limit, a larger frame counts as several
WARN_AGAIN_MS = 60_000
MAX_WARNINGS = 200  # distinct warnings logged within WARN_AGAIN_MS


class Server:
    def __init__(
        self,
        bridge: Bridge,
        password_of: Callable[[str], str],
        trusted: Sequence[Network],
        fail: Callable[[StoreError], None],
    ) -> None:
        self.status = StatusBoard()
        self._bridge, self._password_of, self._trusted, self._fail = bridge, password_of, trusted, fail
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
            self._hang_up(charger, "the bridge is stopping")
        await self._runner.cleanup()

    def flush(self, charger: Charger, now_ms: int) -> None:
        """Send a charger's pending frames, or close its connection if it is dead.

        This never waits, so a charger that does not read its socket cannot delay the others.
        """
        if charger.is_dead:
            self._hang_up(charger, "the charger does not answer")
        elif (frames := self._bridge.frames(charger, now_ms)) and charger in self._sockets:
            task = asyncio.create_task(self._send(charger, self._sockets[charger][0], frames))
            self._sending.add(task)
            task.add_done_callback(self._sending.discard)

    async def _handle(self, request: web.BaseRequest) -> web.StreamResponse:
        identity, spelt = identity_in(request.rel_url.raw_path, self._chargers)
        if (charger := self._chargers.get(identity)) is None:
            self._warn_once(
                f"refused the unknown charger {identity[:100]!r} from {request.remote}; add it under [[chargers]]"
            )
            self._turn_away(request, identity, "")
            return web.Response(status=404, text="unknown charger")
        if refusal := self._login_refusal(request, (identity, spelt), charger):
            self._warn_once(f"refused the charger {identity} from {request.remote}: {refusal}")
            self._note(charger, f"refused a connection from {request.remote}: {refusal}", is_routine=True)
            if not charger.is_connected:  # otherwise the caller may well be someone else
                self._turn_away(request, identity, charger.station.config.id)
            return web.Response(status=401, headers={"WWW-Authenticate": 'Basic realm="gridhop"'})
        self.status.let_in(identity)
        if self._bridge.keeps_out(charger, monotonic_ms()):
            self._hang_up(charger, "the charger has dialled again")
            self._note(charger, "refused a connection: `gridhop bridge test` is trying a power cut", is_routine=True)
            return web.Response(status=503, text="a test is running")
        return await self._converse(request, identity, charger)

    async def _converse(self, request: web.BaseRequest, identity: str, charger: Charger) -> web.StreamResponse:
        pinned = charger.station.config.version
        protocols = [f"ocpp{version}" for version in ([pinned] if pinned else ["1.6", "2.0.1"])]
        socket = web.WebSocketResponse(
            protocols=protocols, max_msg_size=MAX_FRAME_BYTES, compress=False, decode_text=False
        )
        if not socket.can_prepare(request):
            return web.Response(status=426, text="this is a WebSocket for OCPP")
        await socket.prepare(request)
        version = cast(Version, (socket.ws_protocol or "").removeprefix("ocpp") or pinned or "1.6")
        self._hang_up(charger, "the charger has dialled again")
        self._sockets[charger] = (socket, request.transport)
        charger.connected(version, monotonic_ms())
        log.info("%s has connected, with OCPP %s", identity, version)
        offered = printable(request.headers.get("Sec-WebSocket-Protocol", "no subprotocol"))
        self._note(charger, f"connected from {request.remote} with OCPP {version}; the charger offered {offered}")
        try:
            await self._listen(charger, socket)
        except StoreError as error:
            self._fail(error)
        finally:
            if self._is_current(charger, socket):
                log.info("%s has disconnected", identity)
                self._hang_up(charger, f"the connection was closed, with the code {socket.close_code}")
        return socket

    async def _listen(self, charger: Charger, socket: web.WebSocketResponse) -> None:
        frame_log = self._log(charger)
        async for message in socket:
            if message.type == WSMsgType.ERROR:
                self._note(charger, f"unreadable: {message.data}")
                self._warn_once(f"{charger.station.config.id}: {message.data}")
            if message.type not in (WSMsgType.TEXT, WSMsgType.BINARY) or not self._is_current(charger, socket):
                return
            now_ms = monotonic_ms()
            frame_log.heard(message.data, time.time())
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
        for frame in frames:
            self._log(charger).sent(frame, time.time())
        try:
            for frame in frames:
                await socket.send_str(frame)
        except (ConnectionError, RuntimeError):
            if self._is_current(charger, socket):
                self._hang_up(charger, "a frame could not be sent")

    def _login_refusal(self, request: web.BaseRequest, names: Iterable[str], charger: Charger) -> str:
        """Why the charger's login is refused, or an empty string if the charger may come in."""
        config = charger.station.config
        if not config.password and is_trusted(request.remote, request.headers, self._trusted):
            return ""
        try:
            password = self._log(charger).password = self._password_of(config.id)
        except InputError as error:
            return str(error)
        refusal = login_refusal(request.headers.get("Authorization", ""), names, password)
        if refusal and not config.password:
            return "`password = false` holds only within ocpp.trusted_networks, and not through a proxy"
        return refusal

    def _turn_away(self, request: web.BaseRequest, identity: str, charger_id: str) -> None:
        if request.headers.get("Upgrade", "").lower() == "websocket":  # a browser or a health check is no charger
            self.status.turn_away(identity, charger_id, request.remote or "", time.time())

    def _log(self, charger: Charger) -> FrameLog:
        return self._bridge.frame_logs[charger.station.config.id]

    def _note(self, charger: Charger, text: str, *, is_routine: bool = False) -> None:
        self._log(charger).note(text, time.time(), is_routine=is_routine)

    def _is_current(self, charger: Charger, socket: web.WebSocketResponse) -> bool:
        return charger in self._sockets and self._sockets[charger][0] is socket

    def _hang_up(self, charger: Charger, why: str) -> None:
        socket, transport = self._sockets.pop(charger, (None, None))
        if socket is not None:
            self._note(charger, f"disconnected: {why}")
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
