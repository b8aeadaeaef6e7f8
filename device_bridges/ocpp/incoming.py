"""Handles the OCPP calls that a charger sends to the bridge.

The payload shapes of 1.6 and 2.0.1 are accepted under either version, since some chargers mix them.
"""

import logging
from collections.abc import Callable
from typing import Any, Protocol

from aggregator_service.protocol.messages import MAX_ENERGY_WH
from device_bridges.ocpp.calls import OWN_TAG
from device_bridges.ocpp.charger_clock import OLD_S, Moment, parse_s, utc_text
from device_bridges.ocpp.charges import Charge, start_key
from device_bridges.ocpp.connector import Connector
from device_bridges.ocpp.frames import Payload, Version, number, record, records, whole, word
from device_bridges.ocpp.readings import Reading, readings
from device_bridges.ocpp.station import Station
from device_bridges.ocpp.statuses import IN_USE
from device_bridges.ocpp.transactions import Found, Transactions

log = logging.getLogger(__name__)

MAX_PENDING_TAGS = 20
# Actions that need only an empty acknowledgement.
_ACKNOWLEDGE_ONLY = {
    "1.6": "DiagnosticsStatusNotification FirmwareStatusNotification SecurityEventNotification LogStatusNotification "
    "SignedFirmwareStatusNotification",
    "2.0.1": "FirmwareStatusNotification SecurityEventNotification LogStatusNotification NotifyReport "
    "NotifyChargingLimit ClearedChargingLimit ReportChargingProfiles NotifyMonitoringReport ReservationStatusUpdate "
    "NotifyCustomerInformation NotifyDisplayMessages",
}


class Host(Protocol):
    station: Station
    connectors: dict[int, Connector]

    def connector(self, number: int | None, now_ms: int) -> Connector | None: ...

    def booted(self, model: str, now_ms: int) -> None: ...

    def wake(self, at_ms: int) -> None: ...


class Incoming:
    def __init__(self, host: Host, transactions: Transactions) -> None:
        self._host, self._station, self._transactions = host, host.station, transactions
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
            "NotifyEvent": ("2.0.1", self._events),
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
        at_s, place = self._moment(payload.get("timestamp"), now_ms).date_s, _connector_number(payload)
        status = word(payload.get("status") or payload.get("connectorStatus"))
        error = _error(payload, "errorCode", "vendorErrorCode", "info") if status == "Faulted" else ""
        if place == 0:
            self._set_station_error(error or "Faulted" * (status == "Faulted"), now_ms)
        elif place and (connector := self._host.connector(place, now_ms)):
            connector.hear_status(
                whole(payload.get("connectorId")) or 1 if "evseId" in payload else 1, status, at_s, now_ms
            )
            if error and connector.evidence.statuses.name == "Faulted":
                connector.evidence.statuses.error, connector.due_ms = error, now_ms
        return {}

    def _events(self, payload: Payload, now_ms: int) -> Payload:
        """In 2.0.1 a status has no error code. An event names the problem, and a fault of the whole charger."""
        for event in records(payload.get("eventData")):
            component, variable = record(event.get("component")), record(event.get("variable")).get("name")
            value, place = word(event.get("actualValue")).lower(), _connector_number(component)
            if variable != "Problem" and (place or variable != "AvailabilityState"):
                continue
            is_raised = value in ("true", "faulted") and event.get("cleared") is not True
            error = (_error(event, "techCode", "techInfo") or word(component.get("name")) or "Faulted") * is_raised
            if place and (connector := self._host.connectors.get(place)):
                connector.evidence.statuses.error, connector.due_ms = error, now_ms
            elif component.get("name") == "ChargingStation":
                self._set_station_error(error, now_ms)
        return {}

    def _set_station_error(self, error: str, now_ms: int) -> None:
        if error != self._station.error:
            self._station.error = error
            self._host.wake(now_ms)

    def _authorize(self, payload: Payload, now_ms: int) -> Payload:
        key = "idTagInfo" if self._station.version == "1.6" else "idTokenInfo"
        return {key: self._tag_status(_tag(payload), now_ms)}

    def _meter_values(self, payload: Payload, now_ms: int) -> Payload:
        if connector := self._host.connector(_connector_number(payload), now_ms):
            self._take_readings(connector, _transaction(payload), readings(payload.get("meterValue")), now_ms)
        return {}

    def _start(self, payload: Payload, now_ms: int) -> Payload:
        tag, register_wh, timestamp = _tag(payload), number(payload.get("meterStart")), payload.get("timestamp")
        at, key = self._moment(timestamp, now_ms), start_key(f"{word(timestamp)} {register_wh} {tag}")
        connector = self._host.connector(_connector_number(payload), now_ms)
        if connector is None:
            transaction = str(self._station.memory.next_number())
        elif not (transaction := connector.state.charges.starts.get(key, "")):
            transaction = self._transactions.begin(connector, None, tag, register_wh, at, now_ms).transaction
            connector.state.charges.remember(key, transaction)
            self._assign_tag(connector, tag, now_ms)
        return {"transactionId": int(transaction), "idTagInfo": self._tag_status(tag, now_ms)}

    def _stop(self, payload: Payload, now_ms: int) -> Payload:
        transaction, register_wh = _transaction(payload), number(payload.get("meterStop"))
        at, key = self._moment(payload.get("timestamp"), now_ms), f"stop {word(payload.get('timestamp'))} {register_wh}"
        if not (found := self._transactions.find(transaction)):
            charges = [connector.state.charges for connector in self._host.connectors.values()]
            if any(key in each.starts or (transaction and transaction in each.stopped) for each in charges):
                return {}
            found = self._transactions.stopped_by(transaction, register_wh, at.date_s, now_ms)
        if found:
            found[0].state.charges.remember(key, transaction)
            self._transactions.end(found, register_wh, word(payload.get("reason")), at, now_ms)
        return {}

    def _transaction_event(self, payload: Payload, now_ms: int) -> Payload:
        info, tag = record(payload.get("transactionInfo")), _tag(payload)
        transaction, at = word(info.get("transactionId")), self._moment(payload.get("timestamp"), now_ms)
        answer = {"idTokenInfo": self._tag_status(tag, now_ms)} if payload.get("idToken") else {}
        values, known = readings(payload.get("meterValue")), self._transactions.find(transaction)
        if not (found := known or self._new_transaction(transaction, payload, at, now_ms)):
            return answer
        (connector, charge), tag = found, tag or self._pending_tags.pop(transaction, "")
        is_running, is_over = charge is connector.state.charges.running, payload.get("eventType") == "Ended"
        if is_running and (tag or not (known or charge.missed_start)):
            self._assign_tag(connector, tag, now_ms)
        if is_running and not is_over:
            self._follow_event(connector, charge, payload, at, now_ms, has_tag=bool(tag), is_new=not known)
        self._take_readings(connector, transaction, values, now_ms)
        if is_over:
            self._transactions.end(found, _last_register_wh(values), _stop_reason(payload), at, now_ms)
        return answer

    def _follow_event(
        self,
        connector: Connector,
        charge: Charge,
        payload: Payload,
        at: Moment,
        now_ms: int,
        *,
        has_tag: bool,
        is_new: bool,
    ) -> None:
        """A transaction of 2.0.1 may begin before anyone has let it draw, and may outlast a remote stop."""
        activity, trigger = (
            word(record(payload.get("transactionInfo")).get("chargingState")),
            payload.get("triggerReason"),
        )
        before = connector.evidence.statuses.name, charge.awaits_authorisation
        is_stopped = activity == "EVConnected" and connector.switch.stops.tries > 0
        if trigger == "RemoteStop" or is_stopped:
            charge.deauthorise()
        elif has_tag or activity in IN_USE or trigger == "RemoteStart":
            charge.awaits_authorisation = False
        elif is_new:
            charge.awaits_authorisation = activity == "EVConnected" or not charge.missed_start
        if payload.get("offline") is not True:
            connector.evidence.hear_of_transaction(at.date_s, now_ms)
            if activity:
                connector.evidence.hear_activity(activity, at.date_s, now_ms)
        if charge.awaits_authorisation != before[1]:
            connector.save(now_ms)
        elif connector.evidence.statuses.name != before[0]:
            connector.due_ms = now_ms

    def _new_transaction(self, transaction: str, payload: Payload, at: Moment, now_ms: int) -> Found | None:
        """Open a charge for a transaction of 2.0.1 that has none. None while its connector is unknown."""
        is_heard = payload.get("eventType") == "Started" or transaction in self._pending_tags
        register_wh, connector = _last_register_wh(readings(payload.get("meterValue"))), None
        if place := _connector_number(payload):
            connector = self._host.connector(place, now_ms)
        elif not is_heard and register_wh is not None:  # only the event that was missed had to name the connector
            is_over = payload.get("eventType") == "Ended"
            connector = self._transactions.nearest(register_wh) if is_over else self._host.connector(None, now_ms)
            if connector and (charge := connector.state.charges.running) and charge.transaction and not connector.doubt:
                return None
        if connector is None:
            if is_heard or _tag(payload):
                pending = (transaction, _tag(payload) or self._pending_tags.get(transaction, ""))
                self._pending_tags = dict([*self._pending_tags.items(), pending][-MAX_PENDING_TAGS:])
            return None
        if not transaction and (charge := connector.state.charges.running) and not is_heard:
            return connector, charge
        if transaction and transaction in connector.state.charges.stopped:
            return None
        if not is_heard:
            return connector, self._transactions.adopt(connector, transaction, at.date_s, now_ms)
        tag = _tag(payload) or OWN_TAG * (payload.get("triggerReason") == "RemoteStart")
        first_wh = next((each.register_wh for each in readings(payload.get("meterValue"))), None)
        return connector, self._transactions.begin(connector, transaction, tag, first_wh, at, now_ms)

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
        charge = connector.state.charges.open
        if (
            charge
            and not (charge.drivers_tag and charge.allowed)
            and not (charge.interruptions and tag in ("", OWN_TAG))
        ):
            charge.tag, charge.allowed = tag, self._is_listed(tag)
            connector.restate(now_ms)

    def _is_listed(self, tag: str) -> bool:
        return self._tags is None or (tag != OWN_TAG and tag.casefold() in self._tags)

    def _tag_status(self, tag: str, now_ms: int) -> dict[str, Any]:
        """The bridge's own tag is good for starting again a charge that a driver's card has begun."""
        charges = (connector.state.charges.open for connector in self._host.connectors.values())
        if self._is_listed(tag) or (tag == OWN_TAG and any(c and c.allowed and c.interruptions for c in charges)):
            return {"status": "Accepted"}
        log.info("%s: the tag %r is not in ocpp.tags", self._name, tag)
        self._station.card_refused_ms = now_ms
        self._host.wake(now_ms)
        return {"status": "Invalid"}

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
    found = [reading for reading in values if reading.register_wh is not None]
    return next((each.register_wh for each in reversed([r for r in found if not r.is_aside] or found)), None)


def _stop_reason(payload: Payload) -> str:
    """Why a transaction of 2.0.1 has ended."""
    info = record(payload.get("transactionInfo"))
    has_left = payload.get("triggerReason") in ("EVDeparted", "EVCommunicationLost")
    return "EVDisconnected" if has_left else word(info.get("stoppedReason"))


def _error(payload: Payload, *keys: str) -> str:
    parts = (word(payload.get(key)) for key in keys)
    return ", ".join(dict.fromkeys(part for part in parts if part not in ("", "NoError", "0")))


def _tag(payload: Payload) -> str:
    return word(payload.get("idTag") or record(payload.get("idToken")).get("idToken"))
