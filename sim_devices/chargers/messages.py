"""Builds the OCPP calls that a simulated charger sends, for each version and quirk."""

from datetime import UTC, datetime
from typing import Any

from sim_devices.chargers.outlet import Outlet, Transaction
from sim_devices.chargers.traits import ChargerTraits

Payload = dict[str, Any]
Call = tuple[str, Payload]


class Messages:
    def __init__(self, traits: ChargerTraits) -> None:
        self.measurands = ["Energy.Active.Import.Register"]
        self._traits, self._is_v16 = traits, traits.version == "1.6"

    def boot(self) -> Call:
        vendor, _, model = self._traits.model.partition(" ")
        if self._is_v16:
            return "BootNotification", {"chargePointVendor": vendor, "chargePointModel": model}
        return "BootNotification", {"reason": "PowerUp", "chargingStation": {"vendorName": vendor, "model": model}}

    def status(self, outlet: Outlet, now_s: float) -> Call:
        if self._is_v16:
            facts = {"connectorId": outlet.number, "errorCode": "NoError", "status": outlet.status}
        else:
            facts = {
                "evseId": outlet.number,
                "connectorId": 1,
                "connectorStatus": "Occupied" if outlet.car else "Available",
            }
        return "StatusNotification", facts | {"timestamp": self._stamp(now_s)}

    def start(self, outlet: Outlet, transaction: Transaction, now_s: float) -> Call:
        if not self._is_v16:
            return self.event("Started", outlet, transaction, now_s)
        tag = transaction.tag + "\x00\ufffd" * 12 * ("corrupt_tag" in self._traits.quirks)
        facts = {"connectorId": outlet.number, "idTag": tag, "meterStart": int(outlet.register_wh)}
        return "StartTransaction", facts | {"timestamp": self._stamp(now_s)}

    def stop(self, outlet: Outlet, transaction: Transaction, now_s: float) -> Call:
        if not self._is_v16:
            return self.event("Ended", outlet, transaction, now_s)
        short_wh = 30 * ("reading_after_stop" in self._traits.quirks)
        return "StopTransaction", {"meterStop": int(outlet.register_wh) - short_wh, "timestamp": self._stamp(now_s)}

    def reading(self, outlet: Outlet, transaction: Transaction | None, now_s: float) -> Call:
        if transaction and not self._is_v16:
            return self.event("Updated", outlet, transaction, now_s)
        number = outlet.number * ("connector_zero" not in self._traits.quirks)
        return "MeterValues", {
            "connectorId" if self._is_v16 else "evseId": number,
            "meterValue": self._values(outlet, now_s),
        }

    def event(self, kind: str, outlet: Outlet, transaction: Transaction, now_s: float) -> Call:
        state = "Idle" if kind == "Ended" else outlet.status if transaction.tag else "EVConnected"
        payload: Payload = {
            "eventType": kind,
            "timestamp": self._stamp(now_s),
            "triggerReason": {"Started": "CablePluggedIn", "Ended": "EVDeparted"}.get(kind, "MeterValuePeriodic"),
            "seqNo": transaction.sequence,
            "transactionInfo": {"transactionId": transaction.id, "chargingState": state},
        }
        transaction.sequence += 1
        if kind != "Updated" or "no_readings" not in self._traits.quirks:
            payload["meterValue"] = self._values(outlet, now_s)
        if kind == "Started":  # only the first event has to name the EVSE
            payload["evse"] = {"id": outlet.number, "connectorId": 1}
        if transaction.tag and transaction.sequence <= 3:
            payload["idToken"] = {"idToken": transaction.tag, "type": "ISO14443"}
        return "TransactionEvent", payload

    def needs(self, outlet: Outlet, energy_wh: int, departure_s: float) -> Call:
        amounts = {"energyAmount": energy_wh, "evMinCurrent": 6, "evMaxCurrent": 32, "evMaxVoltage": 400}
        needs = {"requestedEnergyTransfer": "AC_three_phase", "acChargingParameters": amounts}
        needs |= {"departureTime": self._stamp(departure_s)}
        return "NotifyEVChargingNeeds", {"evseId": outlet.number, "chargingNeeds": needs}

    def _values(self, outlet: Outlet, now_s: float) -> Payload | list[Payload]:
        quirks, currents_a = self._traits.quirks, outlet.currents_a[: self._traits.phases]
        energy = (outlet.register_wh / 1000, "kWh") if "object_values" in quirks else (outlet.register_wh, "Wh")
        label = "L{}-N" if "connector_zero" in quirks else "L{}"
        samples = [
            ("Energy.Active.Import.Register", *energy, ""),
            ("Power.Active.Import", sum(currents_a) * outlet.volts, "W", ""),
        ]
        samples += [("Current.Import", amps, "A", label.format(n)) for n, amps in enumerate(currents_a, 1)]
        samples += [("Current.Import", 40.0, "A", "N")] * ("connector_zero" in quirks)
        sampled = [
            {"measurand": measurand}
            | (
                {"value": f"{value:.3f}", "unit": unit}
                if self._is_v16
                else {"value": round(value, 3), "unitOfMeasure": {"unit": unit}}
            )
            | ({"phase": phase} if phase else {})
            for measurand, value, unit, phase in samples
            if measurand in self.measurands
        ]
        entry = {"timestamp": self._stamp(now_s), "sampledValue": sampled}
        return entry if "object_values" in quirks else [entry]

    def _stamp(self, date_s: float) -> str:
        is_local = "no_zone" in self._traits.quirks
        return datetime.fromtimestamp(date_s + 7200 * is_local, UTC).strftime("%Y-%m-%dT%H:%M:%S") + "Z" * (
            not is_local
        )
