"""Gives a newly plugged-in car the request saved for its card: a transfer from another site or a remembered choice."""

import asyncio
import contextlib
import logging
import time
from typing import Any

from aggregator_service.errors import InputError, RunError
from aggregator_service.mqtt.operator_client import Operator
from site_portal.drivers.records import DriverRecords
from site_portal.views import DeviceView

log = logging.getLogger(__name__)


class RequestCarryOver:
    def __init__(self, operator: Operator, records: DriverRecords) -> None:
        self._operator, self._records = operator, records
        self._handled: dict[str, str | None] = {}  # for each device, the request that has already been handled
        self._tasks: set[asyncio.Task[None]] = set()

    def review(self, devices: list[DeviceView]) -> None:
        """Drop expired transfers, and apply saved terms to new requests. Call once a second."""
        records, date_s = self._records, time.time()
        for card in [card for card, transfer in records.transfers.items() if transfer.until_s < date_s]:
            records.set_transfer(card, None)
        for device in (device for device in devices if device.open and device.card and device.state != "silent"):
            transfer = records.transfers.get(device.card)
            if transfer and transfer.request == device.request:  # the car is still charging at its first site
                transfer.energy_wh = device.remaining_wh and device.remaining_wh + transfer.trip_wh
            elif self._handled.get(device.id) != device.request:
                self._handled[device.id] = device.request
                if command := self._command(device, date_s):
                    self._tasks.add(task := asyncio.create_task(self._send_command(device, command)))
                    task.add_done_callback(self._tasks.discard)

    def _command(self, device: DeviceView, date_s: float) -> dict[str, Any] | None:
        """The command that applies a transfer or a remembered choice, if there is any.

        A remembered choice is not applied if the request already has terms, such as those that the car itself stated.
        """
        if (transfer := self._records.transfers.get(device.card)) and transfer.to == device.site:
            due_ms = transfer.due_s and round((transfer.due_s - date_s) * 1000 * device.speed)
            terms = {"energy_wh": transfer.energy_wh, "due_ms": due_ms, "at_once": transfer.at_once}
            return {"do": "change", "id": device.request} | {name: v for name, v in terms.items() if v is not None}
        is_stated = device.energy_wh is not None or device.due_ms is not None or device.at_once
        wish = self._records.choices.get(device.card)
        return wish.command(device, date_s) if wish and not is_stated else None

    async def _send_command(self, device: DeviceView, command: dict[str, Any]) -> None:
        try:
            with contextlib.suppress(InputError):  # the car has left again
                await self._operator.tell_device(device.id, command)
            if (transfer := self._records.transfers.get(device.card)) and transfer.to == device.site:
                self._records.set_transfer(device.card, None)
        except (InputError, RunError) as error:
            log.warning("a driver's choice has not been applied yet: %s", error)
            self._handled.pop(device.id, None)
