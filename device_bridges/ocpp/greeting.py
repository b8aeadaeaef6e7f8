"""How long to wait after a charger has connected, before the first call. Some redial if they are called too early."""

import math

HEARD_WAIT_MS = 1000  # for a charger that has spoken, and may be about to boot
SILENT_WAIT_MS = 5000
LONGEST_WAIT_MS = 80_000
REDIAL_MS = 10_000  # a charger that hangs up this soon after the first call may have done so because of it


class Greeting:
    def __init__(self) -> None:
        self.first_call_ms: float = math.inf
        self._connected_ms = 0
        self._wait_ms = SILENT_WAIT_MS
        self._is_settled = False  # the charger has booted on this connection

    def connected(self, now_ms: int) -> None:
        self._connected_ms, self.first_call_ms, self._is_settled = now_ms, now_ms + self._wait_ms, False

    def heard_call(self) -> None:
        if self._wait_ms == SILENT_WAIT_MS:
            self.first_call_ms = min(self.first_call_ms, self._connected_ms + HEARD_WAIT_MS)

    def booted(self, now_ms: int) -> None:
        self.first_call_ms, self._is_settled = min(self.first_call_ms, now_ms), True

    def hung_up(self, now_ms: int) -> None:
        if not self._is_settled and now_ms >= self.first_call_ms:
            is_redial = now_ms - self.first_call_ms < REDIAL_MS
            self._wait_ms = min(LONGEST_WAIT_MS, 2 * self._wait_ms) if is_redial else SILENT_WAIT_MS
        self.first_call_ms = math.inf
