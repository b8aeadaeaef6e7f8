"""What a charger says of one connector, in the words of OCPP 1.6. This is the weakest evidence of what it does.

In 2.0.1 one EVSE may have several plugs, each with a status, and its transaction says whether it is charging.
"""

import math

GONE = ("Available", "Reserved", "Unavailable")
IN_USE = ("Charging", "SuspendedEV", "SuspendedEVSE")
AWAITS_START = ("Preparing", "Occupied", "Finishing")
WITH_CAR = (*IN_USE, *AWAITS_START)
MAX_PLUGS = 8
_BY_RANK = (*WITH_CAR, "Faulted", *GONE)  # an EVSE has the first of these that any of its plugs has


class Statuses:
    def __init__(self, now_ms: int) -> None:
        self.name = ""  # empty until the charger has said
        self.error = ""  # the last error that the charger has named for this connector
        self.plugs: dict[int, str] = {}
        self.at_s = 0.0  # when the charger made its latest status
        self.changed_ms, self.heard_ms = now_ms, -math.inf
        self.is_stale = False  # something has happened that the status should have followed
        self._plugs_s: dict[int, float] = {}
        self._activity = ""  # the charging state of a transaction of 2.0.1

    def hear(self, plug: int, name: str, at_s: float, now_ms: int, *, is_asked: bool) -> bool:
        """Take in a status, and return whether it is believed. One that seems overtaken counts only as an answer."""
        plug = max(1, min(plug, MAX_PLUGS))
        if name not in _BY_RANK or (at_s < self._plugs_s.get(plug, 0) - 0.5 and not is_asked):
            self.is_stale = True
            return False
        self.plugs[plug], self._plugs_s[plug] = name, at_s
        self.at_s, self.heard_ms, self.is_stale = at_s, now_ms, False
        if "Occupied" not in self.plugs.values():
            self._activity = ""
        self._rename(now_ms)
        return True

    def hear_activity(self, activity: str, now_ms: int) -> None:
        self._activity = activity
        self._rename(now_ms)

    def _rename(self, now_ms: int) -> None:
        name = min(self.plugs.values(), key=_BY_RANK.index, default="")
        name = name if name == "Faulted" else self._activity or name
        if name != self.name:
            self.error = "" if self.name == "Faulted" else self.error
            self.name, self.changed_ms = name, now_ms
