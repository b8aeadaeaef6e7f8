"""An operator's commands to a connector: stop, resume, unlock, reboot, out of service, in service, and report.

A command that needs the charger's answer is answered with `running` until that has come, and the caller repeats it. A
repeat is known by its `id`, or else by its `ref`, and is never carried out again.
"""

from dataclasses import dataclass
from typing import Any, Protocol

from device_bridges.ocpp import calls
from device_bridges.ocpp.calls import Call
from device_bridges.ocpp.charges import Charge
from device_bridges.ocpp.connector_agent import ConnectorAgent
from device_bridges.ocpp.connector_state import ConnectorState
from device_bridges.ocpp.errand import Errand
from device_bridges.ocpp.station import Station
from device_firmware import fields

MAX_REMEMBERED = 16
UNLOCK_TRIES = 4
UNLOCK_RETRY_MS = 2000
IN_TRANSACTION = "OngoingAuthorizedTransaction"

# For each command, the charger's answers that mean success, and what each means.
_SUCCESSES = {
    "unlock": {"Unlocked": "The cable can be pulled out"},
    "reboot": {"Accepted": "It is rebooting", "Scheduled": "It will reboot once it is ready to"},
    "out_of_service": {
        "Accepted": "The connector is out of service",
        "Scheduled": "The car gets no more power, and the charger shows the change once the charge has ended",
    },
    "in_service": {"Accepted": "The connector is in service", "Scheduled": "The connector will be in service shortly"},
}
# What holds even though the charger has not agreed.
_REGARDLESS = {
    "out_of_service": ". Gridhop keeps the connector out of service all the same",
    "in_service": ". Gridhop no longer keeps the connector out of service",
}


class Commanded(Protocol):
    """What the commands need of a connector."""

    number: int
    station: Station
    state: ConnectorState
    agent: ConnectorAgent

    @property
    def charge(self) -> Charge | None: ...
    @property
    def plugs(self) -> dict[int, str]: ...
    def set_stopped(self, is_stopped: bool, now_ms: int) -> None: ...
    def set_in_service(self, is_in_service: bool, now_ms: int) -> None: ...
    def save(self, now_ms: int) -> None: ...


@dataclass(slots=True)
class _Order:
    """A command that has been carried out. Without an `errand`, it needs no answer from the charger."""

    errand: Errand | None = None
    asked_ms: int = 0
    tries: int = 1
    has_stopped: bool = False  # the charge was stopped for the sake of this order


class OperatorCommands:
    def __init__(self, connector: Commanded) -> None:
        self._connector = connector
        self._orders: dict[tuple[str, str], _Order] = {}  # by command and id, oldest first

    def carry_out(self, command: dict[str, Any], now_ms: int) -> dict[str, Any] | None:
        """Extra fields for the answer, or None for a command that is not one of these. Raises ValueError to refuse."""
        action = command.get("do")
        if action == "report":
            self._connector.agent.report_soon()
            return {}
        if action not in ("stop", "resume", *_SUCCESSES):
            return None
        id = fields.text(command, "id", 48, "") or fields.text(command, "ref", 48, "")
        if action in _SUCCESSES and not id:
            raise ValueError("id: it is needed, so that a repeated command can be told from a new one")
        if not id or (action, id) not in self._orders:
            self._orders[action, id] = self._begin(action, id, now_ms)
            if len(self._orders) > MAX_REMEMBERED:
                del self._orders[next(iter(self._orders))]
        return self._outcome(action, self._orders[action, id], now_ms)

    def _begin(self, action: str, id: str, now_ms: int) -> _Order:
        connector = self._connector
        if action in ("stop", "resume"):
            connector.set_stopped(action == "stop", now_ms)
            return _Order()
        if action in _REGARDLESS:
            connector.set_in_service(action == "in_service", now_ms)
        if connector.station.is_offline(now_ms):
            raise ValueError(f"The charger is offline{_REGARDLESS.get(action, '')}")
        if action == "reboot":
            return self._reboot(id, now_ms)
        if action == "unlock":
            return self._unlock(now_ms)
        call = calls.availability(connector.station.version, connector.number, is_operative=action == "in_service")
        return _Order(self._ask(call, now_ms))

    def _reboot(self, id: str, now_ms: int) -> _Order:
        """The ids are stored, so that a command that is repeated across a restart of the bridge reboots only once."""
        station = self._connector.station
        earlier = station.memory.store.read("reboots", list[str]).get(station.config.id, [])
        if id in earlier:
            raise ValueError("This reboot has been asked for already, and the charger's answer is no longer known")
        station.memory.store.put("reboots", station.config.id, [*earlier, id][-MAX_REMEMBERED:])
        for (action, _), order in self._orders.items():
            if action == "reboot" and order.errand and not order.errand.is_done:
                return order
        return _Order(self._ask(("Reset", {"type": "Soft" if station.version == "1.6" else "Immediate"}), now_ms))

    def _unlock(self, now_ms: int) -> _Order:
        """The charge is stopped first, or the bridge would start it again and the charger would lock the cable."""
        has_stopped = self._connector.charge is not None
        if has_stopped:
            self._connector.set_stopped(True, now_ms)
        return _Order(self._ask(self._unlock_call(), now_ms), now_ms, has_stopped=has_stopped)

    def _outcome(self, action: str, order: _Order, now_ms: int) -> dict[str, Any]:
        if order.errand is None:
            is_offline = self._connector.station.is_offline(now_ms)
            return {"reason": "The charger is offline, and will be told when it connects"} if is_offline else {}
        if not order.errand.is_done:
            return {"running": True}
        status = order.errand.status
        if status == IN_TRANSACTION and order.tries < UNLOCK_TRIES:
            self._end_transaction_and_unlock(order, now_ms)
            return {"running": True}
        if status in _SUCCESSES[action]:
            return {"reason": f"The charger answered {status}. {_SUCCESSES[action][status]}"}
        if order.has_stopped and status is not None:  # the cable stays locked, so the car may as well charge
            order.has_stopped = False
            self._connector.set_stopped(False, now_ms)
        said = f"answered {status}" if status else "is offline or has not answered, and may or may not have obeyed"
        still = ". The charge stays stopped" if order.has_stopped else _REGARDLESS.get(action, "")
        raise ValueError(f"The charger {said}{still}")

    def _end_transaction_and_unlock(self, order: _Order, now_ms: int) -> None:
        """A charger on 1.6 ends the transaction by itself, but one on 2.0.1 refuses to unlock during a transaction."""
        if order.tries > 1 and now_ms - order.asked_ms < UNLOCK_RETRY_MS:
            return
        charge = self._connector.state.charges.open
        if charge and charge.transaction and self._connector.station.version == "2.0.1":
            self._ask(calls.stop("2.0.1", charge.transaction), now_ms)
        order.errand, order.asked_ms, order.tries = self._ask(self._unlock_call(), now_ms), now_ms, order.tries + 1

    def _ask(self, call: Call, now_ms: int) -> Errand:
        self._connector.save(now_ms)  # which also has the charger's queue looked at now
        return self._connector.station.ask(call)

    def _unlock_call(self) -> Call:
        connector = self._connector
        if connector.station.version == "1.6":
            return "UnlockConnector", {"connectorId": connector.number}
        plugs = connector.plugs
        plug = min(plugs, key=lambda plug: (plugs[plug] != "Occupied", plugs[plug] != "Faulted", plug), default=1)
        return "UnlockConnector", {"evseId": connector.number, "connectorId": plug}
