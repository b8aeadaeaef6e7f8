"""A socket wrapper for umqtt.simple. It never blocks without a timeout, buffers whole packets and skips large ones."""

import errno
import select
import socket
import time

from device_firmware.fields import MAX_MESSAGE_BYTES, SMALL_BYTES

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable
    from typing import Any

TIMEOUT_MS = 8000  # for any one step: connecting, the TLS handshake, a write, an answer
MAX_PACKET_BYTES = MAX_MESSAGE_BYTES + 256
READS_A_CALL = 64  # so that a huge message, being skipped, does not hold up the main loop

# There is one connection at a time. Allocating a new buffer for each would fail once the heap is fragmented.
_BUFFER = memoryview(bytearray(MAX_PACKET_BYTES))


class Stream:
    def __init__(self, secure: "Callable[[Any], Any] | None") -> None:
        self.heard = False  # set whenever bytes arrive
        self._secure = secure
        self._socket: Any = None
        self._poll = select.poll()
        self._packet = _BUFFER
        self._unsent = b""
        self._start_packet()

    @property
    def retained(self) -> bool:
        """The retain flag of the packet being read, which umqtt does not pass on."""
        return bool(self._packet[0] & 1)

    def has_packet(self) -> bool:
        """Read the bytes that have arrived, without waiting. Returns whether a whole packet is ready."""
        if self._size and self._taken >= self._size:
            self._start_packet()
        for _ in range(READS_A_CALL):
            if self._size and self._filled == self._size:
                return True
            if self._to_skip:
                count = self._receive(0, min(self._to_skip, MAX_PACKET_BYTES))
                self._to_skip -= count
            else:
                count = self._receive(self._filled, self._size or self._filled + 1)
                self._filled += count
                if count and not self._size:
                    self._read_header()
            if not count:
                break
        return bool(self._size) and self._filled == self._size

    def wait(self, timeout_ms: int) -> None:
        self._poll.modify(self._socket, select.POLLIN)
        self._poll.poll(timeout_ms)

    def flush(self) -> None:
        began = time.ticks_ms()
        while self._unsent:
            count = self._socket.write(self._unsent)
            if count:
                self._unsent = self._unsent[count:]
            else:
                self._wait_for(select.POLLOUT, began)

    # umqtt calls the following methods: the first two in place of the socket module's, the rest in place of a socket's.

    def socket(self) -> "Stream":
        return self

    def getaddrinfo(self, host: str, port: int) -> "Any":
        return socket.getaddrinfo(host, port, socket.AF_INET, socket.SOCK_STREAM)

    def connect(self, address: "Any") -> None:
        self._socket = plain = socket.socket()
        plain.setblocking(False)
        try:
            plain.connect(address)
        except OSError as error:
            if error.errno != errno.EINPROGRESS:
                raise
        self._poll.register(plain, select.POLLOUT)
        began = time.ticks_ms()
        while not self._wait_for(select.POLLOUT, began):
            pass
        if self._secure:
            self._poll.unregister(plain)
            self._socket = self._secure(plain)  # the handshake happens within the first flush
            self._poll.register(self._socket, select.POLLOUT)

    def settimeout(self, _seconds: object) -> None:
        """Ignored, like `setblocking`: umqtt would clear the timeout after its first read."""

    def setblocking(self, _blocking: bool) -> None:
        pass

    def write(self, data: bytes, length: int | None = None) -> None:
        self._unsent += bytes(data)[:length]  # buffered, so a packet is one TCP segment and TLS record, not five

    def read(self, count: int) -> "Any":
        """Read from the current packet. Long data is a view, valid until the next packet: a copy might not fit."""
        if count and (not self._size or self._taken >= self._size or self._filled < self._size):
            self.flush()
            began = time.ticks_ms()
            while not self.has_packet():
                self._wait_for(select.POLLIN, began)
        if not 0 <= count <= self._size - self._taken:
            raise OSError("malformed packet")
        self._taken += count
        view = self._packet[self._taken - count : self._taken]
        return view if count > SMALL_BYTES else bytes(view)

    def close(self) -> None:
        if self._socket:
            self._socket.close()
            self._socket = None

    def _start_packet(self) -> None:
        self._size = self._filled = self._taken = self._to_skip = 0

    def _read_header(self) -> None:
        if self._filled < 2 or self._packet[self._filled - 1] & 0x80:
            if self._filled >= 5:
                raise OSError("malformed packet")
            return
        length = 0
        for index in range(self._filled - 1, 0, -1):
            length = length << 7 | self._packet[index] & 0x7F
        if self._filled + length <= MAX_PACKET_BYTES:
            self._size = self._filled + length
        else:
            self._filled, self._to_skip = 0, length

    def _receive(self, start: int, end: int) -> int:
        count = self._socket.readinto(self._packet[start:end])
        if count == 0:
            raise OSError("the broker closed the connection")
        self.heard = self.heard or bool(count)
        return count or 0

    def _wait_for(self, event: int, began: "Any") -> bool:
        if time.ticks_diff(time.ticks_ms(), began) > TIMEOUT_MS:
            raise OSError("the broker does not answer")
        self._poll.modify(self._socket, event)
        return bool(self._poll.poll(50))
