"""Connects and reconnects the board: Wi-Fi, then TLS and MQTT, with back-off and jitter."""

import errno
import gc
import random

import machine
import network

from device_firmware.agent import Agent
from device_firmware.board.clock import Clock, pause
from device_firmware.board.connection import Connection
from device_firmware.board.guard import Guard
from device_firmware.board.parts import unload
from device_firmware.board.settings import Settings
from device_firmware.board.stream import TIMEOUT_MS, Stream

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

JOIN_MS = 20_000
FIRST_BACKOFF_MS = 500
MAX_BACKOFF_MS = 15_000
STEADY_MS = 10_000  # a connection that lasts this long resets the back-off
HEALTH_MS = 60_000
HARD_RESET = 2
STARVED_TRIES = 3  # the board resets after this many connections have failed for lack of memory
STARVED_TRIES_AFTER_RESET = 40  # the limit if a reset has not helped; each reset interrupts the safe mode


class Uplink:
    def __init__(self, settings: Settings, agent: Agent, guard: Guard, clock: Clock) -> None:
        self.connection: Connection | None = None
        self.failure = ""  # the latest error
        self.starved = 0  # failures for lack of memory since the last steady connection
        self._settings, self._agent, self._guard, self._clock = settings, agent, guard, clock
        self._context: Any = None
        self._wifi = network.WLAN(network.STA_IF)
        self._join_again_ms = self._retry_ms = self._opened_ms = self._health_ms = 0
        self._backoff_ms = FIRST_BACKOFF_MS
        self._starved_tries = STARVED_TRIES_AFTER_RESET if machine.reset_cause() == HARD_RESET else STARVED_TRIES

    def exchange(self, outbox: list[tuple[str, bytes]], idle_ms: int) -> None:
        """Send the outbox, and pass received messages to the agent. With nothing to do, wait `idle_ms`.

        Raises MemoryError when only a reset can help.
        """
        try:
            if self.connection is None:
                self._connect()
            elif not self._wifi.isconnected():
                raise OSError("Wi-Fi is lost")
            else:
                self.connection.follow(*self._agent.watched())
                for topic, payload in outbox:
                    self.connection.publish(topic, payload)
                if not self.connection.listen(self._clock.now_ms()):
                    self.connection.stream.wait(idle_ms)
            if self.connection and (now_ms := self._clock.now_ms()) >= self._health_ms:
                from device_firmware.board.health import health

                self._health_ms = now_ms + HEALTH_MS
                self._agent.profile.reported["board"] = health(self._settings.firmware, self._wifi, now_ms)
                unload("health")
                if now_ms - self._opened_ms >= STEADY_MS:
                    self.starved, self._starved_tries = 0, STARVED_TRIES
        except Exception as error:  # umqtt answers a faulty peer with AssertionError, IndexError and more
            self._fail(error)
        if self.connection is None:
            pause(idle_ms)

    def close(self) -> None:
        if self.connection:
            self.connection.stream.close()
            self.connection = None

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
            self._opened_ms = now_ms + 3 * TIMEOUT_MS  # so that a slow failure does not count as a steady connection
            stream = Stream(self._secure if settings.tls else None)
            self.connection = Connection(settings, self._agent.lease.boot, stream, self._receive)
            self.connection.open(self._clock.now_ms)
            self._opened_ms = self._clock.now_ms()
            self._agent.connected()
            print("connected to", settings.host)

    def _secure(self, plain: "Any") -> "Any":
        if self._context is None:  # made once, since a fragmented heap may have no room for a new context
            from device_firmware.board.secure import tls_context

            self._context = tls_context(self._settings)
            unload("secure")
        # The handshake's arithmetic stops every thread for a second or so, the guard too.
        now_ms, ends_ms = self._clock.now_ms(), self._agent.lease.ends_ms
        if ends_ms is not None and ends_ms - now_ms < TIMEOUT_MS + 2000:
            self._guard.end_lease()
            self._agent.give_up_lease(now_ms)
        return self._context.wrap_socket(plain, server_hostname=self._settings.host, do_handshake_on_connect=False)

    def _receive(self, topic: str, payload: bytes, retained: bool) -> None:
        self._agent.receive(topic, payload, self._clock.now_ms(), retained)

    def _fail(self, error: Exception) -> None:
        self.close()
        self.failure, now_ms = repr(error), self._clock.now_ms()
        # Lack of memory has many names: MemoryError, the Wi-Fi driver's texts, mbedTLS's *_ALLOC_FAILED, and ENOMEM.
        if "emory" in self.failure or "ALLOC" in self.failure or error.args[:1] == (errno.ENOMEM,):
            self.starved += 1
            if self.starved >= self._starved_tries:
                raise MemoryError(self.failure)
        steady = now_ms - self._opened_ms >= STEADY_MS
        self._backoff_ms = FIRST_BACKOFF_MS if steady else min(MAX_BACKOFF_MS, self._backoff_ms * 2)
        wait_ms = self._backoff_ms // 2 + random.getrandbits(16) % (self._backoff_ms // 2)
        self._retry_ms = now_ms + wait_ms
        print("offline:", self.failure, "- next try in", wait_ms, "ms")
