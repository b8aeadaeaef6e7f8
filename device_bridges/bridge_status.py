"""The bridge's retained status: that it runs, and which chargers it has lately turned away."""

import math
from typing import Literal

from aggregator_service.protocol.chargers import BridgeStatus, TurnedAway
from aggregator_service.protocol.messages import encode
from aggregator_service.settings.chargers import MAX_IDENTITY

MAX_UNKNOWN = 20  # counted apart, so that made-up ids cannot push out a real charger
MAX_WRONG_PASSWORDS = 100
KEEP_S = 1800  # some chargers redial only every 20 minutes
GAP_MS = 2000  # the least time between two messages


class StatusBoard:
    def __init__(self) -> None:
        self._unknown: dict[str, TurnedAway] = {}  # by identity, the oldest first
        self._wrong_passwords: dict[str, TurnedAway] = {}
        self._published: bytes | None = None
        self._next_ms = -math.inf

    def turn_away(self, identity: str, charger: str, address: str, date_s: float) -> None:
        """Note a refusal. `charger` is empty if the identity is not in the configuration."""
        identity = printable(identity)
        entries, most = (self._wrong_passwords, MAX_WRONG_PASSWORDS) if charger else (self._unknown, MAX_UNKNOWN)
        why: Literal["wrong_password", "unknown_id"] = "wrong_password" if charger else "unknown_id"
        before = entries.pop(identity, None)
        entries[identity] = TurnedAway(identity, charger, why, address, date_s, before.attempts + 1 if before else 1)
        if len(entries) > most:
            del entries[next(iter(entries))]

    def let_in(self, identity: str) -> None:
        self._wrong_passwords.pop(identity, None)

    def repeat(self) -> None:
        """Have the status published again, since the broker may not hold it."""
        self._published = None

    def news(self, date_s: float, now_ms: int) -> bytes | None:
        """The status, if it has changed and may be published now."""
        if now_ms < self._next_ms:
            return None
        self._next_ms = now_ms + GAP_MS
        for entries in (self._unknown, self._wrong_passwords):
            for identity in [identity for identity, entry in entries.items() if date_s - entry.last_s >= KEEP_S]:
                del entries[identity]
        latest = sorted((*self._wrong_passwords.values(), *self._unknown.values()), key=lambda entry: -entry.last_s)
        before, self._published = self._published, encode(BridgeStatus(True, tuple(latest)))
        return None if self._published == before else self._published


def printable(identity: str) -> str:
    """A stranger's text, made safe for a terminal and a log."""
    return "".join(letter if letter.isprintable() else "?" for letter in identity[:MAX_IDENTITY])
