"""The one place that gets the board back online: Wi-Fi, then TLS and MQTT, with back-off and jitter."""

import gc
import random
import ssl
import time

import machine
import network

from device_firmware.agent import Agent
from device_firmware.board.clock import Clock
from device_firmware.board.connection import Connection
from device_firmware.board.guard import Guard
from device_firmware.board.settings import CA_FILE, Settings
from device_firmware.board.stream import TIMEOUT_MS, Stream

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

JOIN_MS = 20_000
FIRST_BACKOFF_MS = 500
MAX_BACKOFF_MS = 15_000
STEADY_MS = 10_000  # a connection that lasts this long resets the back-off


class Uplink:
    def __init__(self, settings: Settings, agent: Agent, guard: Guard, clock: Clock) -> None:
        self.connection: Connection | None = None
        self._settings, self._agent, self._guard, self._clock = settings, agent, guard, clock
        self._wifi = network.WLAN(network.STA_IF)
        self._join_again_ms = self._retry_ms = self._opened_ms = 0
        self._backoff_ms = FIRST_BACKOFF_MS

    def exchange(self, outbox: list[tuple[str, bytes]], idle_ms: int) -> None:
        """Send the outbox, and pass what has come to the agent. With nothing to do, wait `idle_ms`."""
        try:
            if self.connection is None:
                self._connect()
            elif not self._wifi.isconnected():
                raise OSError("Wi-Fi is lost")
            else:
                self.connection.follow(self._agent.subscriptions())
                for topic, payload in outbox:
                    self.connection.publish(topic, payload)
                if not self.connection.listen(self._clock.now_ms()):
                    self.connection.stream.wait(idle_ms)
        except Exception as error:  # umqtt answers a faulty peer with AssertionError, IndexError and more
            self._fail(error)
        if self.connection is None:
            time.sleep_ms(idle_ms)

    def _connect(self) -> None:
        now_ms, settings = self._clock.now_ms(), self._settings
        if not self._wifi.isconnected():
            if now_ms >= self._join_again_ms:
                self._join_again_ms = now_ms + JOIN_MS + random.getrandbits(12)
                print("joining Wi-Fi", settings.wifi_ssid, "- status", self._wifi.status())
                self._wifi.active(True)
                self._wifi.disconnect()
                self._wifi.connect(settings.wifi_ssid, settings.wifi_password)
        elif now_ms >= self._retry_ms:
            gc.collect()
            self._opened_ms = now_ms + 3 * TIMEOUT_MS  # a slow failure is no steady connection
            stream = Stream(self._secure if settings.tls else None)
            self.connection = Connection(settings, self._agent.lease.boot, stream, self._receive)
            self.connection.open(self._clock.now_ms)
            self._opened_ms = self._clock.now_ms()
            self._agent.connected()
            print("connected to", settings.host)

    def _secure(self, plain: "Any") -> "Any":
        # The handshake's arithmetic stops every thread for a second or so, the guard too.
        now_ms, ends_ms = self._clock.now_ms(), self._agent.lease.ends_ms
        if ends_ms is not None and ends_ms - now_ms < TIMEOUT_MS + 2000:
            self._guard.end_lease()
            self._agent.give_up_lease(now_ms)
        # Certificates are checked against the date, and the board wakes up in the year 2000.
        year, month, day = self._settings.provisioned
        if tuple(time.gmtime()[:3]) < (year, month, day):
            machine.RTC().datetime((year, month, day, 0, 23, 59, 0, 0))
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
        context.verify_mode = ssl.CERT_REQUIRED  # type: ignore[attr-defined]  # missing from the stubs
        with open(CA_FILE, "rb") as file:
            context.load_verify_locations(cadata=file.read())
        return context.wrap_socket(plain, server_hostname=self._settings.host, do_handshake_on_connect=False)

    def _receive(self, topic: str, payload: bytes, retained: bool) -> None:
        self._agent.receive(topic, payload, self._clock.now_ms(), retained)

    def _fail(self, error: Exception) -> None:
        if self.connection:
            self.connection.stream.close()
            self.connection = None
        now_ms = self._clock.now_ms()
        steady = now_ms - self._opened_ms >= STEADY_MS
        self._backoff_ms = FIRST_BACKOFF_MS if steady else min(MAX_BACKOFF_MS, self._backoff_ms * 2)
        wait_ms = self._backoff_ms // 2 + random.getrandbits(16) % (self._backoff_ms // 2)
        self._retry_ms = now_ms + wait_ms
        print("offline:", repr(error), "- next try in", wait_ms, "ms")
