"""Handles the OCPP calls that a charger sends to the bridge.

The payload shapes of 1.6 and 2.0.1 are accepted under either version, since some chargers mix them.
"""

import logging
from collections.abc import Callable
from typing import Any, Protocol

from aggregator_service.protocol.messages import MAX_ENERGY_WH
from device_bridges.ocpp.calls import OWN_TAG
from device_bridges.ocpp.charger_clock import OLD_S, Moment, parse_s, utc_text
from device_bridges.ocpp.connector import IN_USE, Connector
from device_bridges.ocpp.frames import Payload, Version, number, record, whole, word
from device_bridges.ocpp.readings import Reading, readings
from device_bridges.ocpp.station import Station
from device_bridges.ocpp.transactions import Found, Transactions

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
        self._transactions = Transactions(host.station, host.connectors)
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

    def connected(self, now_ms: int) -> None:
        self._transactions.caught_up_ms = now_ms

    def answer(self, action: str, payload: Payload, now_ms: int) -> tuple[Version, Payload] | None:
        """The OCPP version and payload of the answer to a call; None for an unknown action."""
        if action in self._handlers:
            version, handler = self._handlers[action]
            answer = handler(payload, now_ms)
            self._transactions.end_forgotten(now_ms)
            return version or self._station.version, answer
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
        at_s, place = self._moment(payload.get("timestamp"), now_ms).date_s, _connector_number(payload)
        status = word(payload.get("status") or payload.get("connectorStatus"))
        error = (word(payload.get("errorCode")) or "Faulted") * (status == "Faulted")
        if place == 0:
            self._station.error = error
        elif place and (connector := self._host.connector(place, now_ms)):
            connector.error, plug = error, whole(payload.get("connectorId")) if "evseId" in payload else 1
            connector.plugs[min(plug or 1, 8)] = status
            status = next((each for each in ("Occupied", "Available") if each in connector.plugs.values()), status)
            connector.hear_status(status, at_s, now_ms)
        return {}

    def _authorize(self, payload: Payload, _now_ms: int) -> Payload:
        return {"idTagInfo" if self._station.version == "1.6" else "idTokenInfo": self._tag_status(_tag(payload))}

    def _meter_values(self, payload: Payload, now_ms: int) -> Payload:
        if connector := self._host.connector(_connector_number(payload), now_ms):
            self._take_readings(connector, _transaction(payload), readings(payload.get("meterValue")), now_ms)
        return {}

    def _start(self, payload: Payload, now_ms: int) -> Payload:
        tag, register_wh, timestamp = _tag(payload), number(payload.get("meterStart")), payload.get("timestamp")
        at, key = self._moment(timestamp, now_ms), f"{word(timestamp)} {register_wh} {tag}"
        connector = self._host.connector(_connector_number(payload), now_ms)
        if connector is None:
            transaction = str(self._station.memory.next_number())
        elif not (transaction := connector.state.charges.starts.get(key, "")):
            register_wh = connector.state.charges.first_register_wh(register_wh)
            charge = self._transactions.begin(connector, None, at.date_s, now_ms, key)
            charge.count(register_wh, at)
            self._assign_tag(connector, tag, now_ms)
            transaction = charge.transaction
        return {"transactionId": int(transaction), "idTagInfo": self._tag_status(tag)}

    def _stop(self, payload: Payload, now_ms: int) -> Payload:
        transaction, register_wh = _transaction(payload), number(payload.get("meterStop"))
        at, key = self._moment(payload.get("timestamp"), now_ms), f"stop {word(payload.get('timestamp'))} {register_wh}"
        if not (found := self._transactions.find(transaction)):
            charges = [connector.state.charges for connector in self._host.connectors.values()]
            if any(key in each.starts or (transaction and transaction in each.stopped) for each in charges):
                return {}
            found = self._transactions.stopped_by(transaction, register_wh, at.date_s, now_ms)
        if found:
            found[0].state.charges.starts[key] = transaction
            self._transactions.end(*found, register_wh, at, now_ms)
        return {}

    def _transaction_event(self, payload: Payload, now_ms: int) -> Payload:
        info, tag, kind = record(payload.get("transactionInfo")), _tag(payload), payload.get("eventType")
        transaction, at = word(info.get("transactionId")), self._moment(payload.get("timestamp"), now_ms)
        answer = {"idTokenInfo": self._tag_status(tag)} if payload.get("idToken") else {}
        values, known = readings(payload.get("meterValue")), self._transactions.find(transaction)
        if not (found := known or self._new_transaction(transaction, payload, at.date_s, now_ms)):
            return answer
        (connector, charge), tag = found, tag or self._pending_tags.pop(transaction, "")
        if charge is connector.state.charges.open and (tag or not (known or charge.missed_start)):
            self._assign_tag(connector, tag, now_ms)
        self._take_readings(connector, transaction, values, now_ms)
        state, is_live = word(info.get("chargingState")), payload.get("offline") is not True
        if kind == "Ended":
            self._transactions.end(connector, charge, _last_register_wh(values), at, now_ms)
        elif state in IN_USE and is_live and self._transactions.is_current(connector, at.date_s, now_ms):
            connector.hear_status(state, at.date_s, now_ms)
        return answer

    def _new_transaction(self, transaction: str, payload: Payload, at_s: float, now_ms: int) -> Found | None:
        """Open a charge for a transaction of 2.0.1 that has none. None while its connector is unknown."""
        is_heard = payload.get("eventType") == "Started" or transaction in self._pending_tags
        register_wh, connector = _last_register_wh(readings(payload.get("meterValue"))), None
        if place := _connector_number(payload):
            connector = self._host.connector(place, now_ms)
        elif not is_heard and register_wh is not None:  # only the event that was missed had to name the connector
            is_over = payload.get("eventType") == "Ended"
            connector = self._transactions.nearest(register_wh) if is_over else self._host.connector(None, now_ms)
            if connector and connector.state.charges.open and not connector.doubt:
                return None
        if connector is None:
            if is_heard or _tag(payload):
                pending = (transaction, _tag(payload) or self._pending_tags.get(transaction, ""))
                self._pending_tags = dict([*self._pending_tags.items(), pending][-MAX_PENDING_TAGS:])
            return None
        if not transaction and (charge := connector.state.charges.open) and not is_heard:
            return connector, charge
        if transaction and transaction in connector.state.charges.stopped:
            return None
        open_charge = self._transactions.begin if is_heard else self._transactions.adopt
        return connector, open_charge(connector, transaction, at_s, now_ms)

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
        for reading in values:
            self._transactions.take(connector, transaction, reading, self._moment(reading.timestamp, now_ms), now_ms)

    def _assign_tag(self, connector: Connector, tag: str, now_ms: int) -> None:
        if (charge := connector.state.charges.open) and not (charge.drivers_tag and charge.allowed):
            charge.tag, charge.allowed = tag, self._is_allowed(tag)
            connector.restate(now_ms)

    def _is_allowed(self, tag: str) -> bool:
        return self._tags is None or (tag != OWN_TAG and tag.casefold() in self._tags)

    def _tag_status(self, tag: str) -> dict[str, Any]:
        if not self._is_allowed(tag):
            log.info("%s: the tag %r is not in ocpp.tags", self._name, tag)
        return {"status": "Accepted" if self._is_allowed(tag) else "Invalid"}

    def _moment(self, timestamp: object, now_ms: int) -> Moment:
        at = self._station.clock.moment(timestamp, now_s := self._now_s(now_ms))
        if now_s - at.date_s > OLD_S:
            self._transactions.caught_up_ms = now_ms
        return at

    def _now_s(self, now_ms: int) -> float:
        return self._station.memory.clock.date_s(now_ms)

    @property
    def _name(self) -> str:
        return self._station.config.id


def _connector_number(payload: Payload) -> int | None:
    """The connector that a payload refers to. In 2.0.1 this is the EVSE id."""
    return whole(record(payload.get("evse")).get("id", payload.get("evseId", payload.get("connectorId"))))


def _transaction(payload: Payload) -> str:
    """The transaction that a message of 1.6 names. Empty if it names none, or -1 or 0 in place of one."""
    return str(id) if (id := whole(payload.get("transactionId")) or 0) > 0 else ""


def _last_register_wh(values: list[Reading]) -> float | None:
    return next((reading.register_wh for reading in reversed(values) if reading.register_wh is not None), None)


def _tag(payload: Payload) -> str:
    return word(payload.get("idTag") or record(payload.get("idToken")).get("idToken"))
