"""Decides which of a charger's messages its `Mischief` befalls, and how a message is misstated."""

import copy
import random
from collections.abc import Iterator

from sim_devices.chargers.messages import Payload
from sim_devices.chargers.traits import Mischief

_STATUSES = {
    "status": ("Available", "Preparing", "Charging", "SuspendedEV", "SuspendedEVSE", "Finishing"),
    "connectorStatus": ("Available", "Occupied", "Reserved"),
    "chargingState": ("Charging", "EVConnected", "SuspendedEV", "SuspendedEVSE", "Idle"),
}
_WRONG = {
    "timestamp": ("1970-01-01T00:00:00Z", "2099-01-01T00:00:00Z"),
    "transactionId": (0, -1, 987_654),
    "meterStart": (0, 2**31 - 1),
    "meterStop": (0, 2**31 - 1),
    "seqNo": (0,),
    **_STATUSES,
}
_FACTORS = (0, 0.001, 0.5, 1000)  # by which a meter's values are wrong
_FIELDS = {
    "StatusNotification": ("status", "status", "timestamp"),
    "MeterValues": ("value", "value", "timestamp", "transactionId"),
    "StartTransaction": ("meterStart", "timestamp"),
    "StopTransaction": ("meterStop", "timestamp", "transactionId"),
    "TransactionEvent": ("value", "value", "chargingState", "timestamp", "seqNo"),
}
MISSTATABLE = tuple(_FIELDS)


class Mischievous:
    def __init__(self, mischief: Mischief, version: str, rng: random.Random) -> None:
        """A charger that misstates a message always gets the same field wrong, in the same way."""
        self.times = 0
        self._mischief, self._rng = mischief, rng
        field = rng.choice(_FIELDS.get(mischief.action, ("timestamp",)))
        self.field = "connectorStatus" if field == "status" and version != "1.6" else field
        self.wrong: object = rng.choice(_FACTORS if field == "value" else _WRONG[self.field])

    def befalls(self, action: str) -> str:
        """The kind of mischief that befalls this message, or nothing."""
        if action != self._mischief.action or self._rng.random() >= self._mischief.share:
            return ""
        self.times += 1
        return self._mischief.kind

    def misstated(self, payload: Payload) -> Payload:
        payload = copy.deepcopy(payload)
        for record in _records(payload):
            if self.field == "value" and "value" in record and isinstance(self.wrong, int | float):
                record["value"] = type(record["value"])(float(record["value"]) * self.wrong)
            elif self.field in record:
                record[self.field] = self.wrong
        return payload


def _records(value: object) -> Iterator[Payload]:
    if isinstance(value, dict):
        yield value
        value = list(value.values())
    if isinstance(value, list):
        for item in value:
            yield from _records(item)
