"""Rules of OCPP 1.6 and 2.0.1 that the schemas do not express. Each function returns the first rule that is broken.

A rule of 2.0.1 has its number, and a rule of 1.6 its section.
"""

from collections.abc import Iterable
from itertools import pairwise

from sim_devices.chargers.messages import Payload
from sim_devices.chargers.profiles import Profile, is_for_whole_charger, schedules_of
from sim_devices.chargers.traits import ChargerTraits


def broken_rule(traits: ChargerTraits, action: str, payload: Payload, stored: Iterable[Profile]) -> str:
    is_v16, profile = traits.version == "1.6", payload.get("csChargingProfiles") or payload.get("chargingProfile")
    if action == "SetChargingProfile" and profile:
        place = payload["connectorId" if is_v16 else "evseId"]
        return (
            _of_place(is_v16, place, profile) or _of_form(traits, profile) or _of_stack(is_v16, place, profile, stored)
        )
    if profile:  # in a remote start
        return _first(
            ("1.6 5.16.2" if is_v16 else "K05.FR.02", profile["chargingProfilePurpose"] != "TxProfile"),
            ("1.6 5.16.2" if is_v16 else "F01.FR.11", "transactionId" in profile),
        ) or _of_form(traits, profile)
    return _of_call_v16(action, payload) if is_v16 else _of_call_v201(action, payload)


def _of_call_v16(action: str, payload: Payload) -> str:
    return _first(
        ("1.6 6.33", action == "RemoteStartTransaction" and payload.get("connectorId", 1) < 1),
        ("1.6 6.53", action == "UnlockConnector" and payload["connectorId"] < 1),
    )


def _of_call_v201(action: str, payload: Payload) -> str:
    wants_status = payload.get("requestedMessage") == "StatusNotification"
    names_profiles = "chargingProfileId" in payload or payload.get("chargingProfileCriteria")
    return _first(
        ("F06.FR.12", wants_status and not payload.get("evse", {}).get("connectorId")),
        ("K10.FR.02", action == "ClearChargingProfile" and not names_profiles),
        ("RequestStartTransaction.evseId", action == "RequestStartTransaction" and payload.get("evseId", 1) < 1),
    )


def _of_place(is_v16: bool, place: int, profile: Payload) -> str:
    purpose = profile["chargingProfilePurpose"]
    return _first(
        ("1.6 3.13.1" if is_v16 else "K01.FR.16", purpose == "TxProfile" and place < 1),
        ("1.6 3.13.1" if is_v16 else "K04.FR.03", is_for_whole_charger(purpose) and place != 0),
        (
            "1.6 7.8" if is_v16 else "ChargingProfile.transactionId",
            purpose != "TxProfile" and "transactionId" in profile,
        ),
        ("K01.FR.03", not is_v16 and purpose == "TxProfile" and "transactionId" not in profile),
        ("K01.FR.22", purpose == "ChargingStationExternalConstraints"),
    )


def _of_form(traits: ChargerTraits, profile: Payload) -> str:
    is_v16, kind, schedules = traits.version == "1.6", profile["chargingProfileKind"], schedules_of(profile)
    periods, has_start = schedules[0]["chargingSchedulePeriod"], "startSchedule" in schedules[0]
    starts = [period["startPeriod"] for period in periods]
    rule = _first(
        ("1.6 7.13" if is_v16 else "K01.FR.31", starts[:1] != [0]),
        ("1.6 7.14" if is_v16 else "K01.FR.35", any(later <= earlier for earlier, later in pairwise(starts))),
    )
    if rule or is_v16:
        return rule
    return _first(
        ("K01.FR.34", len(schedules) > 1),
        ("K01.FR.38", kind == "Relative" and is_for_whole_charger(profile["chargingProfilePurpose"])),
        ("K01.FR.40", kind != "Relative" and not has_start),
        ("K01.FR.41", kind == "Relative" and has_start),
        ("K01.FR.60", (kind == "Recurring") != ("recurrencyKind" in profile)),
        ("K01.FR.20", any("phaseToUse" in period for period in periods)),  # no simulated charger switches phases
        ("K01.FR.45", any(period.get("numberPhases", 0) > traits.phases for period in periods)),
    )


def _of_stack(is_v16: bool, place: int, profile: Payload, stored: Iterable[Profile]) -> str:
    """In 1.6 a profile replaces another of its level and purpose. In 2.0.1 only one with the same id is replaced."""
    if is_v16:
        return ""
    purpose, level = profile["chargingProfilePurpose"], profile["stackLevel"]
    rivals = {p.connector for p in stored if (p.purpose, p.level) == (purpose, level) and p.id != profile["id"]}
    return _first(
        ("K01.FR.39" if purpose == "TxProfile" else "K01.FR.06", place in rivals),
        ("K01.FR.52", purpose == "TxDefaultProfile" and place == 0 and bool(rivals)),
        ("K01.FR.53", purpose == "TxDefaultProfile" and 0 in rivals),
    )


def _first(*rules: tuple[str, bool]) -> str:
    return next((name for name, is_broken in rules if is_broken), "")
