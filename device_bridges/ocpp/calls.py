"""Builds the OCPP calls that the bridge sends to a charger, in 1.6 or 2.0.1 form, and reads their answers."""

import math
from collections.abc import Callable
from typing import NamedTuple

from msgspec import Struct

from device_bridges.ocpp.charger_clock import utc_text
from device_bridges.ocpp.frames import Payload, Version, records, whole

Call = tuple[str, Payload]
# A call, and what takes the status of its answer and the time. The status is None if no answer comes.
Exchange = tuple[Call, Callable[[str | None, int], None]]

BACKDATE_S = 60  # a profile that starts "now" leaves a gap on a charger whose clock is a little behind
# The default profile's start, so that it applies even if the charger's date is years out.
LONG_AGO = "2013-01-01T00:00:00Z"
DEFAULT_ID = 1  # of the default profile; a connector's lease has this plus the connector's number
EACH_DEFAULT_ID = 20  # plus its number, of a default profile for one connector
WHOLE_ID = 30  # of a lease for the whole charger
OWN_TAG = "gridhop"  # the tag of a charge that starts without a driver's card


class Style(Struct, frozen=True):
    """The form in which charging profiles are written for one charger."""

    version: Version
    unit: str
    profile: str
    stack_level: int
    names_phases: bool  # in a limit in watts; a DC charger may refuse that (K01.FR.44)
    watts_per_a: float  # on each phase


class Abilities(NamedTuple):
    """What a charger says of itself. Empty or None where it does not say."""

    unit: str
    periods: int | None
    connectors: int | None
    top_level: int | None


def default_profile(style: Style, amps: int, phases: int, connector: int = 0) -> Call:
    schedule = {"startSchedule": LONG_AGO, "chargingSchedulePeriod": [_period(style, 0, amps, phases)]}
    return _profile(
        style, connector, EACH_DEFAULT_ID + connector if connector else DEFAULT_ID, "TxDefaultProfile", schedule, {}
    )


def lease_profile(
    style: Style, *, connector: int, transaction: str, amps: int, safe_a: int, phases: int, now_s: float, lasts_s: float
) -> Call:
    """A profile that allows `amps` now and falls to `safe_a` after `lasts_s`. Connector 0 is the whole charger.

    The profile has no `validTo`, because some chargers set no timer for that field.
    """
    start_s = math.floor(now_s) - BACKDATE_S
    ends = math.floor(now_s + lasts_s) - start_s
    periods = [_period(style, 0, amps, phases)]
    schedule: Payload = {"startSchedule": utc_text(max(0, start_s)), "chargingSchedulePeriod": periods}
    if style.profile == "two_periods":
        periods.append(_period(style, ends, safe_a, phases))
    elif style.profile == "duration" and amps:  # 0 A does not end, since the default may be higher
        schedule["duration"] = ends
    if not connector:
        purpose = "ChargePointMaxProfile" if style.version == "1.6" else "ChargingStationMaxProfile"
        return _profile(style, 0, WHOLE_ID, purpose, schedule, {})
    id = transaction[:36] if style.version == "2.0.1" else whole(transaction)
    return _profile(
        style, connector, DEFAULT_ID + connector, "TxProfile", schedule, {"transactionId": id} if id else {}
    )


def clear_defaults(version: Version, *, connector: int | None = None, level: int | None = None) -> Call:
    place = "connectorId" if version == "1.6" else "evseId"
    criteria = {"chargingProfilePurpose": "TxDefaultProfile", place: connector, "stackLevel": level}
    criteria = {key: value for key, value in criteria.items() if value is not None}
    return "ClearChargingProfile", criteria if version == "1.6" else {"chargingProfileCriteria": criteria}


def clear_profile(version: Version, id: int) -> Call:
    return "ClearChargingProfile", {"id" if version == "1.6" else "chargingProfileId": id}


def ask_abilities(version: Version) -> Call:
    if version == "1.6":
        keys = ["ChargingScheduleAllowedChargingRateUnit", "ChargingScheduleMaxPeriods", "NumberOfConnectors"]
        return "GetConfiguration", {"key": [*keys, "ChargeProfileMaxStackLevel"]}
    names = ("RateUnit", "PeriodsPerSchedule", "ProfileStackLevel")
    return "GetVariables", {"getVariableData": [_variable("SmartChargingCtrlr", name) for name in names]}


def abilities(answer: Payload) -> Abilities:
    """Read the answer to `ask_abilities`."""
    values = {str(item.get("key")): item.get("value") for item in records(answer.get("configurationKey"))}
    for item in records(answer.get("getVariableResult")):
        values |= {str(variable.get("name")): item.get("attributeValue") for variable in records(item.get("variable"))}
    units = str(values.get("ChargingScheduleAllowedChargingRateUnit") or values.get("RateUnit")).upper()
    named = {unit.strip() for unit in units.split(",")}
    unit = "A" if named & {"A", "CURRENT"} else "W" if named & {"W", "POWER"} else ""
    periods = whole(values.get("ChargingScheduleMaxPeriods") or values.get("PeriodsPerSchedule"))
    level = whole(values.get("ChargeProfileMaxStackLevel", values.get("ProfileStackLevel")))
    level = level if level is None or 0 <= level < 2**31 else None
    return Abilities(unit, periods, whole(values.get("NumberOfConnectors")), level)


def set_measurands(version: Version, measurands: tuple[str, ...]) -> Call:
    return _setting(version, "MeterValuesSampledData", "TxUpdatedMeasurands", ",".join(measurands))


def set_interval(version: Version, seconds: int) -> Call:
    return _setting(version, "MeterValueSampleInterval", "TxUpdatedInterval", str(seconds))


def trigger(version: Version, message: str, connector: int = 0, plug: int = 0) -> Call:
    """In 2.0.1 a request for a status must name a `plug` of the EVSE (F06.FR.12)."""
    evse = {"id": connector, "connectorId": plug} if plug else {"id": connector}
    where = {"connectorId": connector} if version == "1.6" else {"evse": evse}
    return "TriggerMessage", {"requestedMessage": message, **(where if connector else {})}


def start(version: Version, connector: int, number: int) -> Call:
    if version == "1.6":
        return "RemoteStartTransaction", {"connectorId": connector, "idTag": OWN_TAG}
    token = {"idToken": OWN_TAG, "type": "Central"}
    return "RequestStartTransaction", {"evseId": connector, "remoteStartId": number, "idToken": token}


def stop(version: Version, transaction: str) -> Call:
    if version == "1.6":
        return "RemoteStopTransaction", {"transactionId": whole(transaction) or 0}
    return "RequestStopTransaction", {"transactionId": transaction[:36]}


def availability(version: Version, connector: int, *, is_operative: bool) -> Call:
    wanted = "Operative" if is_operative else "Inoperative"
    if version == "1.6":
        return "ChangeAvailability", {"connectorId": connector, "type": wanted}
    return "ChangeAvailability", {"evse": {"id": connector}, "operationalStatus": wanted}


def ignore_answer(_status: str | None, _now_ms: int) -> None:
    """For a call that is judged by what the charger then does."""


def status(answer: Payload) -> str:
    results = records(answer.get("setVariableResult"))
    return str(results[0].get("attributeStatus") if results else answer.get("status") or "an error")[:40]


def _period(style: Style, start_s: int, amps: int, phases: int) -> Payload:
    if style.unit == "W":
        period = {"startPeriod": start_s, "limit": math.floor(amps * phases * style.watts_per_a)}
        return period | {"numberPhases": phases} if style.names_phases else period
    return {"startPeriod": start_s, "limit": amps}


def _profile(style: Style, connector: int, id: int, purpose: str, schedule: Payload, more: Payload) -> Call:
    is_relative = style.profile == "relative"
    schedule = {k: v for k, v in schedule.items() if not (is_relative and k == "startSchedule")}
    schedule["chargingRateUnit"] = style.unit
    kind = "Relative" if is_relative else "Absolute"
    profile = {"stackLevel": style.stack_level, "chargingProfilePurpose": purpose, "chargingProfileKind": kind, **more}
    if style.version == "1.6":
        profile |= {"chargingProfileId": id, "chargingSchedule": schedule}
        return "SetChargingProfile", {"connectorId": connector, "csChargingProfiles": profile}
    profile |= {"id": id, "chargingSchedule": [schedule | {"id": id}]}
    return "SetChargingProfile", {"evseId": connector, "chargingProfile": profile}


def _variable(component: str, name: str) -> Payload:
    return {"component": {"name": component}, "variable": {"name": name}}


def _setting(version: Version, key: str, variable: str, value: str) -> Call:
    if version == "1.6":
        return "ChangeConfiguration", {"key": key, "value": value}
    return "SetVariables", {"setVariableData": [_variable("SampledDataCtrlr", variable) | {"attributeValue": value}]}
