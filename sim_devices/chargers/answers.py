"""How a simulated charger acts on the bridge's calls, and what it answers, in OCPP 1.6 and 2.0.1."""

from collections.abc import Callable
from datetime import UTC, datetime

from sim_devices.chargers.messages import Call, Payload
from sim_devices.chargers.outlet import Outlet
from sim_devices.chargers.settings import KEYS_OF_VARIABLES, MEASURANDS
from sim_devices.chargers.station import Station

ACCEPTED: Payload = {"status": "Accepted"}
REJECTED: Payload = {"status": "Rejected"}


class Answers:
    def __init__(self, station: Station) -> None:
        self._station, self._is_v16, self._quirks = station, station.traits.version == "1.6", station.traits.quirks
        self.handlers: dict[str, Callable[[Payload], Payload]] = {
            "SetChargingProfile": self._set_profile,
            "ClearChargingProfile": self._clear_profiles,
            "GetCompositeSchedule": self._composite_schedule,
            "TriggerMessage": self._trigger,
            "UnlockConnector": self._unlock,
            "Reset": self._reset,
            "ChangeAvailability": self._change_availability,
            "RemoteStartTransaction" if self._is_v16 else "RequestStartTransaction": self._start,
            "RemoteStopTransaction" if self._is_v16 else "RequestStopTransaction": self._stop,
            "GetConfiguration" if self._is_v16 else "GetVariables": self._get_keys
            if self._is_v16
            else self._get_variables,
            "ChangeConfiguration" if self._is_v16 else "SetVariables": (
                self._change_key if self._is_v16 else self._set_variables
            ),
        }

    def _outlets(self, payload: Payload) -> list[Outlet]:
        """The outlets that a call is for: all if it names none, and none if the charger lacks the one that it names."""
        place = _place(payload)
        return [outlet for outlet in self._station.outlets if place in (0, outlet.number)]

    def _set_profile(self, payload: Payload) -> Payload:
        station, profile = self._station, payload.get("csChargingProfiles") or payload["chargingProfile"]
        if not (outlets := self._outlets(payload)):
            return REJECTED
        station.review_limits()
        transaction = outlets[-1].transaction and outlets[-1].transaction.id
        if not station.profiles.install(_place(payload), profile, transaction, station.now_s):
            return REJECTED
        for outlet in outlets if profile["chargingProfilePurpose"] == "TxProfile" else ():
            outlet.ignores_limit = False
        return ACCEPTED

    def _clear_profiles(self, payload: Payload) -> Payload:
        which, id = payload.get("chargingProfileCriteria", payload), payload.get("id", payload.get("chargingProfileId"))
        connector = which.get("connectorId", which.get("evseId"))
        self._station.review_limits()
        was_any = self._station.profiles.clear(
            which.get("chargingProfilePurpose"), connector, which.get("stackLevel"), id
        )
        return ACCEPTED if was_any else {"status": "Unknown"}

    def _composite_schedule(self, payload: Payload) -> Payload:
        """Without a transaction, the limits are those that one would have if it began now."""
        station, traits, outlets = self._station, self._station.traits, self._outlets(payload)
        if (
            not outlets
            or "refuses_profiles" in self._quirks
            or payload.get("chargingRateUnit", traits.unit) != traits.unit
        ):
            return REJECTED
        now_s, after_s, periods = station.now_s, 0.0, list[Payload]()
        while after_s < payload["duration"] or not periods:
            starts_s = [(each.number, each.transaction.started_s if each.transaction else now_s) for each in outlets]
            limits = [station.profiles.limit_a(*start, now_s + after_s, len(outlets)) for start in starts_s]
            limit = sum(amps for amps, _ in limits) * (traits.volts * traits.phases if traits.unit == "W" else 1)
            if not periods or periods[-1]["limit"] != round(limit):
                periods.append({"startPeriod": round(after_s), "limit": round(limit)})
            after_s += min(lasts_s for _, lasts_s in limits) + 0.001
        start = datetime.fromtimestamp(now_s, UTC).strftime("%Y-%m-%dT%H:%M:%SZ")
        schedule = {"duration": payload["duration"], "chargingRateUnit": traits.unit, "chargingSchedulePeriod": periods}
        if self._is_v16:
            return ACCEPTED | {"connectorId": _place(payload), "scheduleStart": start, "chargingSchedule": schedule}
        return ACCEPTED | {"schedule": schedule | {"evseId": _place(payload), "scheduleStart": start}}

    def _start(self, payload: Payload) -> Payload:
        station = self._station
        if (outlet := next(filter(station.can_start, self._outlets(payload)), None)) is None:
            return REJECTED
        outlet.remote_starts += 1
        if "rejects_early_start" in self._quirks and outlet.remote_starts <= 2:
            return REJECTED
        if "loses_first_start" in self._quirks and outlet.remote_starts == 1:
            return ACCEPTED
        station.start(outlet, payload.get("idTag") or payload["idToken"]["idToken"])
        if profile := payload.get("chargingProfile"):
            station.profiles.install(outlet.number, profile, outlet.transaction, station.now_s)
        return ACCEPTED

    def _stop(self, payload: Payload) -> Payload:
        for outlet in self._station.outlets:
            if outlet.transaction and outlet.transaction.id == payload["transactionId"]:
                self._station.stop(outlet, "Remote")
                return ACCEPTED
        return REJECTED

    def _unlock(self, payload: Payload) -> Payload:
        """In 1.6 an unlock ends the transaction. In 2.0.1 it is refused during an authorised one."""
        outlets = self._outlets(payload) if _place(payload) else []
        if not outlets or not (self._is_v16 or 1 <= payload["connectorId"] <= self._station.traits.plugs):
            return {"status": "NotSupported" if self._is_v16 else "UnknownConnector"}
        (outlet,) = outlets
        if "fixed_cable" in self._quirks:
            return {"status": "NotSupported" if self._is_v16 else "UnlockFailed"}
        if self._is_v16:
            self._station.stop(outlet, "UnlockCommand")
        elif outlet.transaction and outlet.transaction.tag and not outlet.transaction.is_refused:
            return {"status": "OngoingAuthorizedTransaction"}
        outlet.unlocks += 1
        return {"status": "Unlocked"}

    def _reset(self, payload: Payload) -> Payload:
        station = self._station
        if payload.get("evseId"):  # it cannot reset one EVSE alone
            return REJECTED
        if payload["type"] == "OnIdle" and any(outlet.transaction for outlet in station.outlets):
            station.resets_when_idle = True
            return {"status": "Scheduled"}
        station.reset("SoftReset" if payload["type"] == "Soft" else "HardReset")
        return ACCEPTED

    def _change_availability(self, payload: Payload) -> Payload:
        station, is_operative = self._station, payload.get("type", payload.get("operationalStatus")) == "Operative"
        if not (outlets := self._outlets(payload)):
            return REJECTED
        for outlet in outlets + [station.body] * (_place(payload) == 0):
            outlet.is_operative = is_operative
        station.review_limits()
        station.report_statuses()
        return {"status": "Scheduled"} if not is_operative and any(each.transaction for each in outlets) else ACCEPTED

    def _trigger(self, payload: Payload) -> Payload:
        station, messages, message = self._station, self._station.messages, payload["requestedMessage"]
        if "no_triggers" in self._quirks:
            return {"status": "NotImplemented"}
        if not (outlets := self._outlets(payload)):
            return REJECTED
        if message == "StatusNotification":
            return self._trigger_status(payload, outlets)
        if message == "TransactionEvent":
            return self._trigger_events(outlets)
        if message == "MeterValues" and "no_readings" not in self._quirks:
            station.uplink.tell(*map(self._triggered_reading, outlets))
        elif message in ("BootNotification", "Heartbeat"):
            station.uplink.tell(messages.boot() if message == "BootNotification" else ("Heartbeat", {}))
        else:
            return {"status": "NotImplemented"}
        return ACCEPTED

    def _triggered_reading(self, outlet: Outlet) -> Call:
        action, reading = self._station.messages.reading(outlet, None, self._station.now_s)
        id = outlet.transaction and self._is_v16 and outlet.transaction.id
        return action, reading | ({"transactionId": id} if id else {})

    def _trigger_status(self, payload: Payload, outlets: list[Outlet]) -> Payload:
        station, plug = self._station, payload.get("evse", {}).get("connectorId")
        if plug:
            if plug > station.traits.plugs:
                return REJECTED
            station.uplink.tell(station.messages.status(outlets[0], station.now_s, plug))
            return ACCEPTED
        if "connectorId" in payload and "global_status_trigger" in self._quirks:
            return ACCEPTED
        if self._is_v16 and not _place(payload):  # connector 0 means the charger alone, and no connector means all
            outlets = [station.body] + outlets * ("connectorId" not in payload)
        for outlet in outlets:
            station.uplink.tell(*station.messages.statuses(outlet, station.now_s))
        return ACCEPTED

    def _trigger_events(self, outlets: list[Outlet]) -> Payload:
        station, running = self._station, [(outlet, outlet.transaction) for outlet in outlets if outlet.transaction]
        for outlet, transaction in running:
            action, event = station.messages.event("Updated", outlet, transaction, station.now_s)
            station.uplink.enqueue((action, event | {"evse": {"id": outlet.number}}), transaction)
        return _verdict(bool(running))

    def _get_keys(self, payload: Payload) -> Payload:
        values = self._station.settings.values()
        keys = payload.get("key") or list(values)
        known = [{"key": key, "readonly": "Meter" not in key, "value": values[key]} for key in keys if key in values]
        unknown = [key for key in keys if key not in values]
        return {"configurationKey": known} | ({"unknownKey": unknown} if unknown else {})

    def _change_key(self, payload: Payload) -> Payload:
        station = self._station
        status = station.settings.change(payload["key"], payload["value"])
        is_too_many = payload["key"] == MEASURANDS and len(station.settings.measurands) > 2
        if is_too_many and "reboots_on_measurands" in self._quirks:
            station.reboot()
        return {"status": status}

    def _get_variables(self, payload: Payload) -> Payload:
        values, results = self._station.settings.values(), []
        for wish in payload["getVariableData"]:
            value = values.get(_key(wish))
            result = {"attributeStatus": "Accepted", "attributeValue": value} if value else _UNKNOWN_VARIABLE
            results.append(wish | result)
        return {"getVariableResult": results}

    def _set_variables(self, payload: Payload) -> Payload:
        results = []
        for wish in payload["setVariableData"]:
            status = self._change_key({"key": _key(wish), "value": wish.pop("attributeValue")})["status"]
            results.append(wish | (_UNKNOWN_VARIABLE if status == "NotSupported" else {"attributeStatus": status}))
        return {"setVariableResult": results}


_UNKNOWN_VARIABLE = {"attributeStatus": "UnknownVariable"}


def _key(wish: Payload) -> str:
    return KEYS_OF_VARIABLES.get((wish["component"]["name"], wish["variable"]["name"]), "")


def _place(payload: Payload) -> int:
    """The connector of 1.6, or the EVSE of 2.0.1, that a call names; 0 for the whole charger."""
    return int(payload.get("evseId") or payload.get("evse", {}).get("id") or payload.get("connectorId") or 0)


def _verdict(is_accepted: bool) -> Payload:
    return ACCEPTED if is_accepted else REJECTED
