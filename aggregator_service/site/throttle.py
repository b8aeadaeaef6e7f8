"""A limit on how fast each sender's messages are looked at."""

RATE_A_SECOND = 10
BURST = 50
FLOOD_MS = 30_000  # how long a sender counts as flooding after it last passed the limit
MAX_SENDERS = 100_000
_COST_MS = 1000 // RATE_A_SECOND


class Throttle:
    def __init__(self) -> None:
        self.flooders: dict[str, int] = {}  # when each was last told so
        self._paid_until_ms: dict[str, int] = {}
        self._swept_ms = 0

    def admits(self, sender: str, now_ms: int) -> bool:
        paid_until_ms = max(now_ms, self._paid_until_ms.get(sender, now_ms))
        if paid_until_ms - now_ms >= BURST * _COST_MS:
            return False
        if len(self._paid_until_ms) >= MAX_SENDERS and sender not in self._paid_until_ms:
            return False
        self._paid_until_ms[sender] = paid_until_ms + _COST_MS
        return True

    def should_tell(self, sender: str, now_ms: int) -> bool:
        """Mark the sender as flooding. True at most once a second."""
        if sender not in self._paid_until_ms or now_ms - self.flooders.get(sender, now_ms - 1000) < 1000:
            return False
        self.flooders[sender] = now_ms
        return True

    def sweep(self, now_ms: int) -> None:
        if abs(now_ms - self._swept_ms) >= 1000:
            self._swept_ms = now_ms
            self._paid_until_ms = {sender: ms for sender, ms in self._paid_until_ms.items() if ms > now_ms}
            self.flooders = {sender: ms for sender, ms in self.flooders.items() if now_ms - ms < FLOOD_MS}
