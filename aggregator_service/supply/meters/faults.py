"""Tracks a meter's faults for the site's status, and logs them without repetition."""

import logging
import math

log = logging.getLogger(__name__)

REPEAT_MS = 300_000  # before a fault that comes and goes is logged again

# Keys of faults. A topic's fault has the topic as its key; these cannot clash, since no topic starts with a space.
CONNECTION, SILENCE, DOUBT, BATTERY, UNMEASURED = " connection", " silence", " doubt", " battery", " unmeasured"
_RANKS = {CONNECTION: -2, DOUBT: -1, SILENCE: 1, BATTERY: 2, UNMEASURED: 3}


class Faults:
    def __init__(self, name: str, unheard: str) -> None:
        self._name = name
        self._causes = {SILENCE: unheard}
        self._noted_ms: dict[str, int] = {}
        self._logged_ms: dict[str, int] = {}
        self._unlogged = {SILENCE}

    @property
    def first(self) -> str:
        """The fault that is most likely to explain the others, or "" if there is none."""
        if not self._causes:
            return ""
        about = min(self._causes, key=lambda about: _RANKS.get(about, 0))
        return f"meter {self._name}: {self._causes[about]}"

    def note(self, about: str, cause: str, now_ms: int) -> None:
        if about not in self._causes:
            self._unlogged.add(about)
        self._causes[about], self._noted_ms[about] = cause, now_ms
        if about in self._unlogged and now_ms - self._logged_ms.get(about, -math.inf) >= REPEAT_MS:
            self._unlogged.discard(about)
            self._logged_ms[about] = now_ms
            log.warning("meter %s: %s", self._name, cause)

    def expect(self, silence: str) -> None:
        """Update the text of an existing silence fault, without logging it."""
        if SILENCE in self._causes:
            self._causes[SILENCE] = silence

    def clear(self, about: str) -> None:
        self._causes.pop(about, None)

    def clear_before(self, at_ms: int) -> None:
        self._causes = {
            about: cause for about, cause in self._causes.items() if self._noted_ms.get(about, at_ms) >= at_ms
        }
