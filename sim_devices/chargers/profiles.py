"""The charging profiles stored in a simulated charger, and the current limit that results from them."""

import math
from collections import deque
from dataclasses import dataclass
from datetime import datetime
from typing import Any

from sim_devices.chargers.traits import ChargerTraits

DAY_S = 86_400
EASEE_PROFILES_A_DAY = 25
STUCK_A = 9
FOREIGN_ID, FOREIGN_LEVEL = 4711, 19


@dataclass(frozen=True)
class Profile:
    id: int
    connector: int
    purpose: str
    level: int
    start_s: float | None  # None counts from the start of the transaction
    duration_s: float
    periods: tuple[tuple[float, float], ...]  # each period's start in seconds, and its amperes
    source: dict[str, Any]  # as it was received


def is_for_whole_charger(purpose: str) -> bool:
    return purpose.endswith("MaxProfile")


def schedules_of(profile: dict[str, Any]) -> list[dict[str, Any]]:
    schedule = profile["chargingSchedule"]
    return schedule if isinstance(schedule, list) else [schedule]


class Profiles:
    def __init__(self, traits: ChargerTraits) -> None:
        self.writes = 0
        self.stored: dict[int, Profile] = {}
        self.has_had_fault = False  # since the last boot
        self._traits = traits
        self._written_s: deque[float] = deque(maxlen=EASEE_PROFILES_A_DAY)
        if "foreign_default" in traits.quirks:
            self._store(0, _foreign_default(traits))

    def install(self, connector: int, profile: dict[str, Any], transaction: object, now_s: float = 0) -> bool:
        """Returns whether the profile is accepted. `transaction` is the id of the connector's transaction, or None."""
        is_for_transaction = profile["chargingProfilePurpose"] == "TxProfile"
        if is_for_transaction and (transaction is None or profile.get("transactionId", transaction) != transaction):
            return False
        if not self._takes_form(profile) or self._refuses_now(is_for_transaction, now_s):
            return False
        self.writes += 1
        self._written_s.append(now_s)
        self._store(connector, profile)
        return True

    def clear(
        self, purpose: str | None, connector: int | None = None, level: int | None = None, id: int | None = None
    ) -> bool:
        """Remove the matching profiles. Returns whether any matched."""
        found = self.matching(purpose, connector, level, id)
        for profile in found:
            del self.stored[profile.id]
        return bool(found)

    def matching(self, purpose: str | None, connector: int | None, level: int | None, id: int | None) -> list[Profile]:
        """An id overrides the other criteria."""
        if id is not None:
            return [self.stored[id]] if id in self.stored else []
        return [
            profile
            for profile in self.stored.values()
            if purpose in (None, profile.purpose)
            and connector in (None, profile.connector)
            and level in (None, profile.level)
        ]

    def limit_a(self, connector: int, started_s: float | None, now_s: float, sharers: int = 1) -> tuple[float, float]:
        """The connector's limit, and the seconds until it may next change. With no profile it is the maximum.

        `started_s` is None without a transaction. A limit for the whole charger is split evenly among `sharers`.
        """
        traits, lasts_s = self._traits, math.inf
        own: list[tuple[bool, int, int, float]] = []
        shared: list[tuple[int, float]] = []
        for profile in (profile for profile in self.stored.values() if profile.connector in (0, connector)):
            amps, changes_s = _in_force(profile, now_s if started_s is None else started_s, now_s)
            lasts_s = min(lasts_s, changes_s)
            if amps is None:
                continue
            if is_for_whole_charger(profile.purpose):
                shared.append((profile.level, amps / sharers))
            elif started_s is not None:
                is_own = profile.purpose == "TxProfile"
                amps = math.inf if is_own and "ignores_profiles" in traits.quirks else amps
                own.append((is_own, profile.level, profile.connector, amps))
        limit_a = min(traits.max_a, max(own)[-1] if own else math.inf, max(shared)[-1] if shared else math.inf)
        if "stuck_current" in traits.quirks and limit_a:
            limit_a = STUCK_A
        if traits.step_a > 1:
            limit_a = traits.max_a - traits.step_a * math.ceil((traits.max_a - limit_a - 0.05) / traits.step_a)
        return limit_a, lasts_s

    def _takes_form(self, profile: dict[str, Any]) -> bool:
        traits, quirks, schedule = self._traits, self._traits.quirks, schedules_of(profile)[0]
        periods = schedule["chargingSchedulePeriod"]
        return not (
            "refuses_profiles" in quirks
            or schedule["chargingRateUnit"] != traits.unit
            or not 0 <= profile["stackLevel"] <= (0 if "level_zero_only" in quirks else traits.top_level)
            or ("one_period" in quirks and len(periods) > 1)
            or ("relative_only" in quirks and profile["chargingProfileKind"] != "Relative")
            or ("refuses_max_profile" in quirks and is_for_whole_charger(profile["chargingProfilePurpose"]))
            or ("dc" in quirks and any("numberPhases" in period for period in periods))
        )

    def _refuses_now(self, is_for_transaction: bool, now_s: float) -> bool:
        quirks, written_s = self._traits.quirks, self._written_s
        if "easee_cloud" in quirks:
            return is_for_transaction or (len(written_s) == written_s.maxlen and now_s - written_s[0] < DAY_S)
        return is_for_transaction and self.has_had_fault and "rejects_after_fault" in quirks

    def _store(self, connector: int, profile: dict[str, Any]) -> None:
        schedule, purpose, level = schedules_of(profile)[0], profile["chargingProfilePurpose"], profile["stackLevel"]
        start = None if profile["chargingProfileKind"] == "Relative" else schedule.get("startSchedule")
        if start and not start.endswith("Z"):  # a start time with a UTC offset is accepted but not applied
            return
        periods, in_watts = schedule["chargingSchedulePeriod"], schedule["chargingRateUnit"] == "W"
        least, volts = schedule.get("minChargingRate", 0), self._traits.volts
        amperes = [max(p["limit"], least) / (volts * p.get("numberPhases", 3) if in_watts else 1) for p in periods]
        id = profile["chargingProfileId" if "chargingProfileId" in profile else "id"]
        if self._traits.version == "1.6":
            self.clear(purpose, connector, level)
        self.stored[id] = Profile(
            id=id,
            connector=connector,
            purpose=purpose,
            level=level,
            start_s=start and datetime.fromisoformat(start).timestamp(),
            duration_s=schedule.get("duration", math.inf),
            periods=tuple(zip((period["startPeriod"] for period in periods), amperes, strict=True)),
            source=profile,
        )


def _in_force(profile: Profile, started_s: float, now_s: float) -> tuple[float | None, float]:
    """The profile's current, or None if it does not apply now, and the seconds until that changes."""
    since_s = now_s - (started_s if profile.start_s is None else profile.start_s)
    changes_s = (*(from_s for from_s, _ in profile.periods), profile.duration_s)
    lasts_s = min((change_s - since_s for change_s in changes_s if change_s > since_s), default=math.inf)
    begun = [amps for from_s, amps in profile.periods if from_s <= since_s]
    return begun[-1] if begun and since_s < profile.duration_s else None, lasts_s


def _foreign_default(traits: ChargerTraits) -> dict[str, Any]:
    limit = traits.max_a * (3 * traits.volts if traits.unit == "W" else 1)
    schedule = {
        "id": 1,
        "chargingRateUnit": traits.unit,
        "chargingSchedulePeriod": [{"startPeriod": 0, "limit": limit}],
    }
    return {
        "id": FOREIGN_ID,
        "stackLevel": FOREIGN_LEVEL,
        "chargingProfilePurpose": "TxDefaultProfile",
        "chargingProfileKind": "Relative",
        "chargingSchedule": [schedule],
    }
