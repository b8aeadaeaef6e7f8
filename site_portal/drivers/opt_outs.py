"""Tells a site that a card has opted out of guesses, or back in, and repeats that wherever the card charges next."""

import asyncio
import contextlib
import logging

from aggregator_service.errors import InputError, RunError
from aggregator_service.mqtt.operator_client import Operator
from site_portal.drivers.records import DriverRecords
from site_portal.views import DeviceView

log = logging.getLogger(__name__)


class OptOuts:
    def __init__(self, operator: Operator, records: DriverRecords) -> None:
        self._operator, self._records = operator, records
        self._told: dict[str, tuple[str, str | None]] = {}  # by device: the site that was told, and for which request
        self._tasks: set[asyncio.Task[None]] = set()

    async def choose(self, device: DeviceView, *, is_out: bool) -> None:
        """Apply a driver's choice at the site where the car is, and save it for the other sites."""
        if not (device.open and device.card):
            raise InputError("request: opting out needs a charge under way that was started with a card")
        await self._tell(device, is_out=is_out)
        self._records.set_opted_out(device.card, is_out=is_out)

    def review(self, devices: list[DeviceView]) -> None:
        """Pass on the saved choice of each card that has started a charge. Call once a second."""
        for device in devices:
            is_heard = device.open and device.state != "silent" and device.why != "unanswered"
            is_new = self._told.get(device.id) != (device.site, device.request)
            if is_heard and is_new and device.card in self._records.opted_out:
                self._told[device.id] = (device.site, device.request)
                self._tasks.add(task := asyncio.create_task(self._repeat(device, self._records.opted_out[device.card])))
                task.add_done_callback(self._tasks.discard)

    async def _repeat(self, device: DeviceView, is_out: bool) -> None:
        try:
            with contextlib.suppress(InputError):  # the car has left again, or its site makes no guesses
                await self._tell(device, is_out=is_out)
        except RunError as error:
            log.warning("a driver's opt-out has not been applied yet: %s", error)
            self._told.pop(device.id, None)

    async def _tell(self, device: DeviceView, *, is_out: bool) -> None:
        await self._operator.tell_site(device.site, {"do": "opt_out" if is_out else "opt_in", "device": device.id})
