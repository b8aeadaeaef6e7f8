"""Builds the OCPP calls that a simulated charger sends, for each version and quirk."""

from datetime import UTC, datetime
from typing import Any

from sim_devices.chargers.outlet import Outlet, Transaction
from sim_devices.chargers.samples import PERIODIC, sampled_values, stop_register_wh
from sim_devices.chargers.settings import Settings
from sim_devices.chargers.traits import ChargerTraits

Payload = dict[str, Any]
Call = tuple[str, Payload]

_CONTEXTS = {"Started": "Transaction.Begin", "Updated": PERIODIC, "Ended": "Transaction.End"}
_ENDINGS = {  # a reason of 1.6, and the trigger and reason that 2.0.1 has for it
    "Remote": ("RemoteStop", "Remote"),
    "HardReset": ("ResetCommand", "ImmediateReset"),
    "PowerLoss": ("AbnormalCondition", "PowerLoss"),
}


def connector_status(status: str) -> str:
    """What 2.0.1 calls a status of 1.6."""
    return status if status in ("", "Available", "Faulted", "Unavailable") else "Occupied"


class Messages:
    def __init__(self, traits: ChargerTraits, settings: Settings) -> None:
        self._traits, self._settings, self._is_v16 = traits, settings, traits.version == "1.6"

    def boot(self) -> Call:
        name = "Easee Home" if "easee_cloud" in self._traits.quirks else self._traits.model
        vendor, _, model = name.partition(" ")
        if self._is_v16:
            return "BootNotification", {"chargePointVendor": vendor, "chargePointModel": model}
        return "BootNotification", {"reason": "PowerUp", "chargingStation": {"vendorName": vendor, "model": model}}

    def statuses(self, outlet: Outlet, now_s: float) -> list[Call]:
        """One for each of the outlet's connectors, that with the car first."""
        plugs = sorted(range(1, self._traits.plugs + 1), key=lambda plug: plug != outlet.plug)
        return [self.status(outlet, now_s, plug) for plug in plugs]

    def status(self, outlet: Outlet, now_s: float, plug: int = 1) -> Call:
        facts: Payload
        if self._is_v16:
            facts = {"connectorId": outlet.number, "errorCode": outlet.error or "NoError", "status": outlet.status}
            facts |= {"info": outlet.error_info} if outlet.error_info else {}
        else:
            status = connector_status(outlet.status)
            status = "Available" if status == "Occupied" and plug != outlet.plug else status
            facts = {"evseId": outlet.number, "connectorId": plug, "connectorStatus": status}
        return "StatusNotification", facts | {"timestamp": self._stamp(now_s)}

    def problem(self, outlet: Outlet, now_s: float) -> Call:
        """How 2.0.1 names an error, or says that it has gone."""
        component: Payload = {"name": "ChargingStation"}
        if outlet.number:
            component = {"name": "Connector", "evse": {"id": outlet.number, "connectorId": outlet.plug}}
        event = {
            "eventId": int(now_s) % 2**31,
            "timestamp": self._stamp(now_s),
            "trigger": "Alerting" if outlet.error else "Delta",
            "actualValue": "true" if outlet.error else "false",
            "cleared": not outlet.error,
            "eventNotificationType": "HardWiredNotification",
            "component": component,
            "variable": {"name": "Problem"},
        }
        event |= {key: text for key, text in (("techCode", outlet.error), ("techInfo", outlet.error_info)) if text}
        return "NotifyEvent", {"generatedAt": self._stamp(now_s), "seqNo": 0, "eventData": [event]}

    def authorize(self, tag: str) -> Call:
        return "Authorize", {"idTag": tag} if self._is_v16 else {"idToken": {"idToken": tag, "type": "ISO14443"}}

    def start(self, outlet: Outlet, transaction: Transaction, now_s: float) -> Call:
        if not self._is_v16:
            return self.event("Started", outlet, transaction, now_s)
        tag = transaction.tag + "\x00\ufffd" * 12 * ("corrupt_tag" in self._traits.quirks)
        facts = {"connectorId": outlet.number, "idTag": tag, "meterStart": int(outlet.register_wh)}
        return "StartTransaction", facts | {"timestamp": self._stamp(now_s)}

    def stop(self, outlet: Outlet, transaction: Transaction, now_s: float, reason: str = "") -> Call:
        """`reason` is as 1.6 names it, and empty if the car has left."""
        if not self._is_v16:
            action, payload = self.event("Ended", outlet, transaction, now_s)
            if reason:
                payload["triggerReason"], stopped = _ENDINGS.get(reason, ("AbnormalCondition", "Other"))
                payload["transactionInfo"] |= {"chargingState": "EVConnected", "stoppedReason": stopped}
            return action, payload
        facts = {"meterStop": stop_register_wh(self._traits, outlet, transaction), "timestamp": self._stamp(now_s)}
        return "StopTransaction", facts | ({"reason": reason} if reason else {})

    def reading(self, outlet: Outlet, transaction: Transaction | None, now_s: float, context: str = PERIODIC) -> Call:
        if transaction and not self._is_v16:
            return self.event("Updated", outlet, transaction, now_s)
        number = outlet.number * ("connector_zero" not in self._traits.quirks)
        return "MeterValues", {
            "connectorId" if self._is_v16 else "evseId": number,
            "meterValue": self._values(outlet, now_s, context),
        }

    def event(self, kind: str, outlet: Outlet, transaction: Transaction, now_s: float) -> Call:
        state = "Idle" if kind == "Ended" else outlet.charging_state if transaction.tag else "EVConnected"
        payload: Payload = {
            "eventType": kind,
            "timestamp": self._stamp(now_s),
            "triggerReason": {"Started": "CablePluggedIn", "Ended": "EVDeparted"}.get(kind, "MeterValuePeriodic"),
            "seqNo": transaction.sequence,
            "transactionInfo": {"transactionId": transaction.id, "chargingState": state},
        }
        transaction.sequence += 1
        if kind != "Updated" or "no_readings" not in self._traits.quirks:
            payload["meterValue"] = self._values(outlet, now_s, _CONTEXTS[kind])
        if kind == "Started":  # only the first event has to name the EVSE
            payload["evse"] = {"id": outlet.number, "connectorId": outlet.plug}
        if transaction.tag and transaction.tag_repeats:
            transaction.tag_repeats -= 1
            payload["idToken"] = {"idToken": transaction.tag, "type": "ISO14443"}
        return "TransactionEvent", payload

    def needs(self, outlet: Outlet, energy_wh: int, departure_s: float) -> Call:
        amounts = {"energyAmount": energy_wh, "evMinCurrent": 6, "evMaxCurrent": 32, "evMaxVoltage": 400}
        needs = {"requestedEnergyTransfer": "AC_three_phase", "acChargingParameters": amounts}
        needs |= {"departureTime": self._stamp(departure_s)}
        return "NotifyEVChargingNeeds", {"evseId": outlet.number, "chargingNeeds": needs}

    def _values(self, outlet: Outlet, now_s: float, context: str) -> Payload | list[Payload]:
        quirks, sampled = self._traits.quirks, sampled_values(self._traits, self._settings.measurands, outlet, context)
        entry = {"timestamp": self._stamp(now_s), "sampledValue": sampled}
        return entry if "object_values" in quirks else [entry]

    def _stamp(self, date_s: float) -> str:
        is_local = "no_zone" in self._traits.quirks
        return datetime.fromtimestamp(date_s + 7200 * is_local, UTC).strftime("%Y-%m-%dT%H:%M:%S") + "Z" * (
            not is_local
        )
