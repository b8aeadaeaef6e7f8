"""The charging profiles stored in a simulated charger, and the current limit that results from them."""

import math
from dataclasses import dataclass
from datetime import datetime
from typing import Any

from sim_devices.chargers.traits import ChargerTraits


@dataclass(frozen=True)
class _Profile:
    connector: int
    purpose: str
    level: int
    start_s: float | None  # None counts from the start of the transaction
    duration_s: float
    periods: tuple[tuple[float, float], ...]  # each period's start in seconds, and its amperes


class Profiles:
    def __init__(self, traits: ChargerTraits) -> None:
        self.writes = 0
        self._traits = traits
        self._stored: dict[int, _Profile] = {}

    def install(self, connector: int, profile: dict[str, Any], transaction: object) -> bool:
        """Returns whether the profile is accepted. `transaction` is the id of the connector's transaction, or None."""
        quirks, purpose = self._traits.quirks, profile["chargingProfilePurpose"]
        schedule = profile["chargingSchedule"]
        schedule = schedule[0] if isinstance(schedule, list) else schedule
        periods, in_watts = schedule["chargingSchedulePeriod"], schedule["chargingRateUnit"] == "W"
        is_relative = profile["chargingProfileKind"] == "Relative"
        if (
            "refuses_profiles" in quirks
            or (
                purpose == "TxProfile"
                and (transaction is None or profile.get("transactionId", transaction) != transaction)
            )
            or in_watts != ("watts_only" in quirks)
            or ("level_zero_only" in quirks and profile["stackLevel"])
            or ("one_period" in quirks and len(periods) > 1)
            or ("relative_only" in quirks and not is_relative)
        ):
            return False
        self.writes += 1
        start = None if is_relative else schedule.get("startSchedule")
        if start is None or start.endswith("Z"):  # a start time with a UTC offset is accepted but not applied
            least = schedule.get("minChargingRate", 0)
            volts = self._traits.volts
            amperes = [max(p["limit"], least) / (volts * p.get("numberPhases", 3) if in_watts else 1) for p in periods]
            self._stored[profile.get("chargingProfileId") or profile["id"]] = _Profile(
                connector=connector,
                purpose=purpose,
                level=profile["stackLevel"],
                start_s=start and datetime.fromisoformat(start).timestamp(),
                duration_s=schedule.get("duration", math.inf),
                periods=tuple(zip((period["startPeriod"] for period in periods), amperes, strict=True)),
            )
        return True

    def clear(self, purpose: str | None, connector: int | None = None, level: int | None = None) -> bool:
        """Remove the matching profiles. Returns whether any matched."""
        found = [
            id
            for id, profile in self._stored.items()
            if purpose in (None, profile.purpose)
            and connector in (None, profile.connector)
            and level in (None, profile.level)
        ]
        for id in found:
            del self._stored[id]
        return bool(found)

    def limit_a(self, connector: int, started_s: float, now_s: float) -> tuple[float, float]:
        """The connector's limit, and the seconds until it may next change. With no profile it is the maximum."""
        traits, in_force, lasts_s = self._traits, [], math.inf
        for profile in (profile for profile in self._stored.values() if profile.connector in (0, connector)):
            since_s = now_s - (started_s if profile.start_s is None else profile.start_s)
            changes_s = (*(from_s for from_s, _ in profile.periods), profile.duration_s)
            lasts_s = min([lasts_s, *(change_s - since_s for change_s in changes_s if change_s > since_s)])
            if 0 <= since_s < profile.duration_s:
                amps = [amps for from_s, amps in profile.periods if from_s <= since_s][-1]
                if profile.purpose == "TxProfile" and "ignores_profiles" in traits.quirks:
                    amps = math.inf
                in_force.append((profile.purpose == "TxProfile", profile.level, profile.connector, amps))
        limit_a = min(traits.max_a, max(in_force)[-1]) if in_force else traits.max_a
        if traits.step_a > 1:
            limit_a = traits.max_a - traits.step_a * math.ceil((traits.max_a - limit_a - 0.05) / traits.step_a)
        return limit_a, lasts_s
