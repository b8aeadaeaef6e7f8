"""Keeps a relay off after it has tripped or reported an error, for longer each time."""

import math

from msgspec import Struct

FIRST_PAUSE_S = 300
LONGEST_PAUSE_S = 6 * 3600
MAX_DROPS = 3  # a relay that gives no cause may have been switched off by hand, so fewer are forgiven
RECOVERED_MS = 60_000  # of staying on, after which the fault ends
FORGOTTEN_MS = 900_000  # of staying on, after which the next pause is the first again


class TripState(Struct, omit_defaults=True):
    cause: str = ""
    count: int = 0
    retry_s: float = 0  # the date until which the relay is kept off
    error: str = ""  # the relay's latest error; a Shelly repeats it until it is next switched on


class Trips:
    def __init__(self, state: TripState) -> None:
        self._state = state
        self._is_tried = False  # the relay has been switched on since it last tripped
        self._drops, self._dropped_ms = 0, -math.inf

    def keeps_off(self, date_s: float) -> bool:
        return 0 < self._state.retry_s - date_s <= LONGEST_PAUSE_S

    def fault(self, device: str) -> str:
        state = self._state
        if not state.cause:
            return ""
        return (
            f"{state.cause}. It is kept off, and tried again after {self._pause_s() // 60} minutes."
            f" Check its load, then run `gridhop charger resume {device}`"
        )

    def switched_on(self) -> None:
        self._is_tried = True

    def hear_error(self, error: str, date_s: float) -> None:
        """Take in the relay's present error, which is empty if it has none."""
        is_new = self._is_tried or error != self._state.error
        if error and is_new and not self.keeps_off(date_s):
            self._trip(f"The relay reports an error: {error}", date_s)
        self._state.error = error

    def dropped(self, date_s: float, now_ms: int) -> None:
        """Note that the relay is off although it was switched on, and its timer has not run out."""
        self._drops = 1 + self._drops * (now_ms - self._dropped_ms < FORGOTTEN_MS)
        self._dropped_ms = now_ms
        if self._drops >= MAX_DROPS or self._state.cause:
            self._trip("The relay keeps switching itself off, as it does when overloaded or too hot", date_s)

    def stayed_on(self, on_ms: float) -> None:
        if on_ms >= RECOVERED_MS:
            self._state.cause = ""
        if on_ms >= FORGOTTEN_MS:
            self._state.count = 0

    def clear(self) -> None:
        self._state.cause, self._state.count, self._state.retry_s, self._drops = "", 0, 0, 0

    def _trip(self, cause: str, date_s: float) -> None:
        state = self._state
        state.cause, state.count, self._is_tried, self._drops = cause, state.count + 1, False, 0
        state.retry_s = date_s + self._pause_s()

    def _pause_s(self) -> int:
        return min(LONGEST_PAUSE_S, FIRST_PAUSE_S << min(10, max(0, self._state.count - 1)))
