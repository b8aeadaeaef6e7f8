"""Handles the OCPP calls that a charger sends to the bridge.

The payload shapes of 1.6 and 2.0.1 are accepted under either version, since some chargers mix them.
"""

import logging
from collections.abc import Callable
from typing import Any, Protocol

from aggregator_service.protocol.messages import MAX_ENERGY_WH
from device_bridges.ocpp.calls import OWN_TAG
from device_bridges.ocpp.charger_clock import OLD_S, parse_s, utc_text
from device_bridges.ocpp.charges import Charge
from device_bridges.ocpp.connector import GONE, IN_USE, Connector
from device_bridges.ocpp.frames import Payload, Version, number, record, whole, word
from device_bridges.ocpp.readings import Reading, readings
from device_bridges.ocpp.station import Station

log = logging.getLogger(__name__)

MAX_PENDING_TAGS = 20
# Actions that need only an empty acknowledgement.
_ACKNOWLEDGE_ONLY = {
    "1.6": "DiagnosticsStatusNotification FirmwareStatusNotification SecurityEventNotification LogStatusNotification "
    "SignedFirmwareStatusNotification",
    "2.0.1": "FirmwareStatusNotification SecurityEventNotification LogStatusNotification NotifyEvent NotifyReport "
    "NotifyChargingLimit ClearedChargingLimit ReportChargingProfiles NotifyMonitoringReport ReservationStatusUpdate "
    "NotifyCustomerInformation NotifyDisplayMessages",
}


class Host(Protocol):
    station: Station
    connectors: dict[int, Connector]

    def connector(self, number: int | None, now_ms: int) -> Connector | None: ...

    def booted(self, model: str, now_ms: int) -> None: ...


class Incoming:
    def __init__(self, host: Host) -> None:
        self._host, self._station = host, host.station
        self._tags = None if (tags := host.station.ocpp.tags) is None else frozenset(map(str.casefold, tags))
        self._pending_tags: dict[str, str] = {}  # the tags of transactions that have not yet named their connector
        self._handlers: dict[str, tuple[Version | None, Callable[[Payload, int], Payload]]] = {
            "BootNotification": (None, self._boot),
            "Heartbeat": (None, lambda _payload, now_ms: {"currentTime": utc_text(self._now_s(now_ms))}),
            "StatusNotification": (None, self._status),
            "MeterValues": (None, self._meter_values),
            "Authorize": (None, self._authorize),
            "DataTransfer": (None, lambda *_: {"status": "UnknownVendorId"}),
            "StartTransaction": ("1.6", self._start),
            "StopTransaction": ("1.6", self._stop),
            "TransactionEvent": ("2.0.1", self._transaction_event),
            "NotifyEVChargingNeeds": ("2.0.1", self._charging_needs),
            "NotifyEVChargingSchedule": ("2.0.1", lambda *_: {"status": "Accepted"}),
        }

    def answer(self, action: str, payload: Payload, now_ms: int) -> tuple[Version, Payload] | None:
        """The OCPP version and payload of the answer to a call; None for an unknown action."""
        if action in self._handlers:
            version, handler = self._handlers[action]
            return version or self._station.version, handler(payload, now_ms)
        return (self._station.version, {}) if action in _ACKNOWLEDGE_ONLY[self._station.version].split() else None

    def _boot(self, payload: Payload, now_ms: int) -> Payload:
        facts = record(payload.get("chargingStation")) | payload
        keys = ("chargePointVendor", "vendorName", "chargePointModel", "model", "firmwareVersion")
        self._host.booted(" ".join(filter(None, (word(facts.get(key)) for key in keys))) or "unknown", now_ms)
        return {
            "status": "Accepted",
            "currentTime": utc_text(self._now_s(now_ms)),
            "interval": self._station.heartbeat_s,
        }

    def _status(self, payload: Payload, now_ms: int) -> Payload:
        at_s, place = self._date_s(payload.get("timestamp"), now_ms), _connector_number(payload)
        if place and (connector := self._host.connector(place, now_ms)):
            status = word(payload.get("status") or payload.get("connectorStatus"))
            connector.hear_status(status, at_s, now_ms)
        return {}

    def _authorize(self, payload: Payload, _now_ms: int) -> Payload:
        return {"idTagInfo" if self._station.version == "1.6" else "idTokenInfo": self._tag_status(_tag(payload))}

    def _meter_values(self, payload: Payload, now_ms: int) -> Payload:
        if connector := self._host.connector(_connector_number(payload), now_ms):
            transaction = str(id) if (id := whole(payload.get("transactionId")) or 0) > 0 else ""
            self._take_readings(connector, transaction, readings(payload.get("meterValue")), now_ms)
        return {}

    def _start(self, payload: Payload, now_ms: int) -> Payload:
        tag, register_wh = _tag(payload), number(payload.get("meterStart"))
        at_s, key = (
            self._date_s(payload.get("timestamp"), now_ms),
            f"{word(payload.get('timestamp'))} {register_wh} {tag}",
        )
        connector = self._host.connector(_connector_number(payload), now_ms)
        transaction = connector.state.charges.starts.get(key) if connector else None
        if transaction is None:
            transaction = str(self._station.memory.next_number())
            if connector:
                self._begin(connector, transaction, at_s, now_ms, key).count(register_wh, at_s)
                self._assign_tag(connector, tag, now_ms)
        return {"transactionId": int(transaction), "idTagInfo": self._tag_status(tag)}

    def _stop(self, payload: Payload, now_ms: int) -> Payload:
        transaction, register_wh = str(whole(payload.get("transactionId"))), number(payload.get("meterStop"))
        at_s, key = (
            self._date_s(payload.get("timestamp"), now_ms),
            f"stop {word(payload.get('timestamp'))} {register_wh}",
        )
        connectors = list(self._host.connectors.values())
        if not (found := self._find(transaction)):
            if any(transaction in c.state.charges.stopped or key in c.state.charges.starts for c in connectors):
                return {}
            # A charge that began offline may stop under id -1 or 0. Pick the open charge with the nearest register.
            open_ = [
                (c, charge) for c in connectors if (charge := c.state.charges.open) and charge.started_s <= at_s + 2
            ]
            found = min(open_, key=lambda pair: abs((register_wh or 0) - (pair[1].register_wh or 0)), default=None)
        if found:
            connector, charge = found
            connector.state.charges.starts[key] = transaction
            charge.count(register_wh, max(at_s, charge.read_s))
            self._end(connector, charge, at_s, now_ms)
        else:
            log.warning("%s: a charge stopped at %s Wh, but its start was never received", self._name, register_wh)
        return {}

    def _transaction_event(self, payload: Payload, now_ms: int) -> Payload:
        info, tag = record(payload.get("transactionInfo")), _tag(payload)
        transaction, at_s = word(info.get("transactionId")), self._date_s(payload.get("timestamp"), now_ms)
        answer = {"idTokenInfo": self._tag_status(tag)} if payload.get("idToken") else {}
        found = self._find(transaction)
        connector = (
            found[0]
            if found
            else self._host.connector(_connector_number(payload), now_ms)
            if _connector_number(payload)
            else None
        )
        if connector is None:
            if tag:
                self._pending_tags = dict([*self._pending_tags.items(), (transaction, tag)][-MAX_PENDING_TAGS:])
            return answer
        charges, is_new = connector.state.charges, payload.get("eventType") == "Started"
        if not found and transaction in charges.stopped:
            return answer
        charge = found[1] if found else self._adopt_transaction(connector, transaction, at_s, now_ms, is_new=is_new)
        if charge is charges.open and (
            (tag := tag or self._pending_tags.pop(transaction, "")) or (is_new and not found)
        ):
            self._assign_tag(connector, tag, now_ms)
        self._take_readings(connector, transaction, readings(payload.get("meterValue")), now_ms)
        if payload.get("eventType") == "Ended":
            self._end(connector, charge, at_s, now_ms)
        elif (state := word(info.get("chargingState"))) in IN_USE and self._is_current(
            connector, at_s, payload, now_ms
        ):
            connector.hear_status(state, at_s, now_ms)
        return answer

    def _charging_needs(self, payload: Payload, now_ms: int) -> Payload:
        connector, needs = (
            self._host.connector(_connector_number(payload), now_ms),
            record(payload.get("chargingNeeds")),
        )
        if connector is None or (charge := connector.state.charges.open) is None:
            return {"status": "Rejected"}
        amounts = record(needs.get("acChargingParameters") or needs.get("dcChargingParameters"))
        if (energy_wh := whole(amounts.get("energyAmount")) or 0) > 0:
            charge.wanted_wh = min(MAX_ENERGY_WH, charge.whole_wh + energy_wh)
        if (due_s := parse_s(needs.get("departureTime"))) and due_s > (now_s := self._now_s(now_ms)):
            charge.due_s = now_s + (due_s - now_s) / self._station.speed
        connector.restate(now_ms)
        return {"status": "Accepted"}

    def _take_readings(self, connector: Connector, transaction: str, values: list[Reading], now_ms: int) -> None:
        charges = connector.state.charges
        for reading in values:
            at_s, charge = self._date_s(reading.timestamp, now_ms), charges.named(transaction)
            if charge is None and transaction and transaction not in charges.stopped:
                charge = self._adopt_transaction(connector, transaction, at_s, now_ms, is_new=False)
            elif not transaction and charges.open and at_s >= charges.open.started_s - 2:
                charge = charges.open
            if charge:
                charge.count(reading.register_wh, at_s)
                if charge is charges.open:
                    connector.hear_reading(reading, at_s, now_ms)
                else:
                    connector.save(now_ms)

    def _adopt_transaction(
        self, connector: Connector, transaction: str, at_s: float, now_ms: int, *, is_new: bool
    ) -> Charge:
        """The charge for a transaction id that the bridge does not know.

        In 1.6 the open charge, if any, takes the charger's id in place of the bridge's. Otherwise a new charge begins.
        """
        if (charge := connector.state.charges.open) and self._station.version == "1.6" and not is_new:
            charge.transaction = transaction
            connector.save(now_ms)
            return charge
        return self._begin(connector, transaction, at_s, now_ms)

    def _begin(self, connector: Connector, transaction: str, at_s: float, now_ms: int, key: str = "") -> Charge:
        memory, charges = self._station.memory, connector.state.charges
        if charges.open:
            connector.limit.end()
        charge = charges.begin(Charge(f"c{memory.next_number()}", transaction, at_s), self._now_s(now_ms), key)
        if connector.status in GONE and self._is_current(connector, at_s, {}, now_ms):
            connector.hear_status("Preparing", at_s, now_ms)
        connector.save(now_ms)
        return charge

    def _end(self, connector: Connector, charge: Charge, at_s: float, now_ms: int) -> None:
        if charge is connector.state.charges.open:
            connector.limit.end()
        connector.state.charges.end(charge, at_s, self._now_s(now_ms))
        connector.save(now_ms)

    def _assign_tag(self, connector: Connector, tag: str, now_ms: int) -> None:
        if (charge := connector.state.charges.open) and not (charge.drivers_tag and charge.allowed):
            charge.tag, charge.allowed = tag, self._is_allowed(tag)
            connector.restate(now_ms)

    def _is_current(self, connector: Connector, at_s: float, payload: Payload, now_ms: int) -> bool:
        """Whether a message describes the connector as it is now.

        After an outage a charger sends its current status first, and the queued messages that follow must not undo it.
        """
        is_queued = payload.get("offline") is True or self._now_s(now_ms) - at_s > OLD_S
        return not is_queued and (at_s > connector.status_s or connector.status not in GONE)

    def _find(self, transaction: str) -> tuple[Connector, Charge] | None:
        connectors = self._host.connectors.values()
        return next(((c, charge) for c in connectors if (charge := c.state.charges.named(transaction))), None)

    def _is_allowed(self, tag: str) -> bool:
        return self._tags is None or (tag != OWN_TAG and tag.casefold() in self._tags)

    def _tag_status(self, tag: str) -> dict[str, Any]:
        if not self._is_allowed(tag):
            log.info("%s: the tag %r is not in ocpp.tags", self._name, tag)
        return {"status": "Accepted" if self._is_allowed(tag) else "Invalid"}

    def _date_s(self, timestamp: object, now_ms: int) -> float:
        return self._station.clock.date_s(timestamp, self._now_s(now_ms))

    def _now_s(self, now_ms: int) -> float:
        return self._station.memory.clock.date_s(now_ms)

    @property
    def _name(self) -> str:
        return self._station.config.id


def _connector_number(payload: Payload) -> int | None:
    """The connector that a payload refers to. In 2.0.1 this is the EVSE id."""
    return whole(record(payload.get("evse")).get("id", payload.get("evseId", payload.get("connectorId"))))


def _tag(payload: Payload) -> str:
    return word(payload.get("idTag") or record(payload.get("idToken")).get("idToken"))
