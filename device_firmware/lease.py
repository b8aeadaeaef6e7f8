"""The device's side of the lease: which grants it accepts, when they expire, and when it must report again."""

from device_firmware import fields

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

MAX_LEASE_MS = 300_000_000  # well inside half the range of the ESP32's 30-bit ticks
FIRST_RENEW_MS = 10_000
RETRY_MS = 1000


class Lease:
    """The mode that the site has granted to the device, and the time at which the grant expires.

    A grant is accepted only if it answers this boot's latest report, and runs from when that report was first sent.
    So once the device has reported a mode, no grant for an earlier report can raise the device above that mode.
    """

    def __init__(self, boot: str) -> None:
        self.boot = boot
        self.seq = 0
        self.mode_w = 0
        self.ends_ms: int | None = None
        self.answered = False
        self._unanswered_ms: int | None = None  # when the first of the unanswered reports was sent
        self._serial = -1
        self._sent_ms = 0
        self._renew_ms = FIRST_RENEW_MS
        self._retry_ms = RETRY_MS
        self._retry_at_ms = 0

    def open_report(self, now_ms: int) -> None:
        self.seq += 1
        if self.answered or self._unanswered_ms is None:
            self._unanswered_ms = now_ms
        self.answered, self._serial, self._sent_ms = False, -1, now_ms
        self._retry_ms = min(RETRY_MS, self._renew_ms // 2)
        self._retry_at_ms = now_ms + self._retry_ms

    def wants_renewal(self, now_ms: int) -> bool:
        return now_ms - self._sent_ms >= self._renew_ms

    def silence_ms(self, now_ms: int) -> int:
        """How long the site has not answered, minus two lease periods, which allow for a restart of the site."""
        if self.answered or self._unanswered_ms is None:
            return 0
        return now_ms - self._unanswered_ms - 6 * self._renew_ms

    def excuse_silence(self) -> None:
        """Stop counting the time without an answer against the site, as when the device was offline or travelling."""
        self._unanswered_ms = None

    def take_retry(self, now_ms: int) -> bool:
        """Return whether to resend the unanswered report now. Each resend doubles the wait for the next."""
        if self.answered or now_ms < self._retry_at_ms:
            return False
        self._retry_ms *= 2
        self._retry_at_ms = now_ms + self._retry_ms
        return True

    def accept(self, grant: "dict[str, Any]", now_ms: int) -> bool:
        serial = fields.whole(grant, "serial", 0, fields.MAX_TIME_MS)
        mode_w = fields.whole(grant, "mode_w", 0, fields.MAX_POWER_W)
        lease_ms = fields.whole(grant, "lease_ms", 100, MAX_LEASE_MS)
        if grant.get("boot") != self.boot or grant.get("seq") != self.seq or serial <= self._serial:
            return False
        self._renew_ms = lease_ms // 3
        if now_ms >= self._sent_ms + lease_ms:  # the lease is shorter than was assumed, and a new report is due
            self.excuse_silence()
            return False
        self.mode_w, self.ends_ms = mode_w, self._sent_ms + lease_ms
        self.answered, self._serial = True, serial
        return True

    def drop(self) -> None:
        self.mode_w, self.ends_ms = 0, None
