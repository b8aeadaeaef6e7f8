"""Tracks a charger's clock from its timestamps, to tell how old a message is and how far the clock is behind."""

from datetime import UTC, datetime
from typing import NamedTuple

OLD_S = 30  # a message stamped this much earlier than usual has been queued
AGREE_S = 5
CONFIRM_S = 8  # how long a lag must stay constant to count as a clock error; a queue empties faster than this


class Moment(NamedTuple):
    """When a message was made."""

    date_s: float  # by the bridge's clock
    stamp_s: float | None = None  # by the charger's, in whatever zone: good only for putting its messages in order


def utc_text(date_s: float) -> str:
    """A UTC timestamp that ends in `Z`, since some chargers accept an offset and then do not apply the profile."""
    return datetime.fromtimestamp(int(date_s), UTC).strftime("%Y-%m-%dT%H:%M:%SZ")


def parse_s(timestamp: object, *, needs_zone: bool = True) -> float | None:
    """A timestamp as Unix seconds. None if it is invalid, or lacks a zone that is needed: it may be local time."""
    try:
        moment = datetime.fromisoformat(timestamp) if isinstance(timestamp, str) else None
        if moment and not (moment.tzinfo or needs_zone):
            moment = moment.replace(tzinfo=UTC)
        return moment.timestamp() if moment and moment.tzinfo else None
    except (ValueError, OverflowError):
        return None


class ChargerClock:
    def __init__(self) -> None:
        self._ahead_s = 0.0
        self._suspected: tuple[float, float] | None = None  # an unconfirmed offset, and when it was first seen

    @property
    def behind_s(self) -> float:
        """How far the charger's clock is behind, and so how much earlier a lease must be dated.

        A clock that is ahead gives 0: its leases are not extended, because the clock may be set back.
        """
        return -self._ahead_s if self._ahead_s < -AGREE_S else 0.0

    def moment(self, timestamp: object, now_s: float) -> Moment:
        """When a message was made. Call once for each message: this also updates the offset."""
        stamp_s = parse_s(timestamp)
        if stamp_s is None:
            return Moment(now_s, parse_s(timestamp, needs_zone=False))
        ahead_s = stamp_s - now_s
        if ahead_s >= self._ahead_s - AGREE_S:
            self._ahead_s, self._suspected = max(self._ahead_s, ahead_s), None
        elif self._suspected is None or abs(ahead_s - self._suspected[0]) > AGREE_S / 2:
            self._suspected = (ahead_s, now_s)
        elif now_s - self._suspected[1] >= CONFIRM_S:
            self._ahead_s, self._suspected = ahead_s, None
        return Moment(max(0.0, stamp_s - self._ahead_s), stamp_s)
