"""What the bridge says about chargers besides their reports, as docs/protocol.md describes it."""

from typing import Literal

from msgspec import Struct

MAX_BRIDGE_STATUS_BYTES = 2**17

ConnectorState = Literal[
    "free",
    "awaits_card",
    "card_refused",
    "waiting",
    "charging",
    "full",
    "stopped",  # by the operator
    "faulted",
    "out_of_service",
    "offline",
]


class TurnedAway(Struct, frozen=True):
    """A charger that has lately dialled in and was not let in."""

    identity: str  # as the charger gave it
    charger: str  # its id in the configuration; empty if it has none
    why: Literal["wrong_password", "unknown_id"]
    address: str
    last_s: float
    attempts: int


class BridgeStatus(Struct, frozen=True):
    online: bool
    turned_away: tuple[TurnedAway, ...] = ()  # the latest first


class LoggedFrame(Struct, frozen=True):
    """One line of a charger's frame log, with passwords and keys hidden."""

    number: int  # counts up from the bridge's start; a gap stands for lines that have been dropped
    at_s: float
    direction: Literal["in", "out", "note"]  # from the charger; to the charger; a connect, disconnect or refusal
    text: str
