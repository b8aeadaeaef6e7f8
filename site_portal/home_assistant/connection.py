"""The MQTT connection to Home Assistant's broker: publishes entity states, and applies its controls to devices."""

import asyncio
import logging
import time
from collections.abc import Sequence
from zoneinfo import ZoneInfo

import msgspec

from aggregator_service.errors import InputError, RunError
from aggregator_service.mqtt.broker_address import BrokerAddress
from aggregator_service.mqtt.link import Link, monotonic_ms
from aggregator_service.mqtt.operator_client import Operator
from aggregator_service.protocol import topics
from site_portal.chargers.alarms import DeviceAlarm
from site_portal.drivers.wishes import Wish
from site_portal.home_assistant.discovery import WILL, command_topic, state_topic
from site_portal.home_assistant.states import States
from site_portal.observed_state import ObservedState
from site_portal.views import DeviceView, device_view, site_views

log = logging.getLogger(__name__)

RETAINED_MS = 1500  # the wait for an earlier run's retained energy counts, before publishing overwrites them
MAX_PENDING = 50


class HomeAssistant:
    def __init__(
        self, brokers: Sequence[BrokerAddress], zone: str, observed: ObservedState, operator: Operator
    ) -> None:
        self._zone, self._observed, self._operator = zone, observed, operator
        self._states = States(ZoneInfo(zone))
        self._publish_from_ms, self._logged_state = 0, ""
        self._tasks: set[asyncio.Task[None]] = set()
        self.link = Link(brokers, self._receive, self._connected, WILL)
        self.link.subscribe([state_topic("site", "+"), state_topic("device", "+"), command_topic("+", "+")])

    def publish(self, devices: list[DeviceView], alarms: list[DeviceAlarm]) -> None:
        """Publish the states that have changed. Call once a second."""
        link, now_ms = self.link, monotonic_ms()
        if link.ready and now_ms >= self._publish_from_ms:
            link.publish_all(self._states.updates(site_views(self._observed, now_ms), devices, alarms, time.time()))
        state = f"connected to {link.broker}" if link.connected else link.failure
        if state != self._logged_state and not link.is_greeting:
            self._logged_state = state
            log.log(logging.INFO if link.connected else logging.WARNING, "for Home Assistant: %s", state)

    def _connected(self) -> None:
        self._states.connected()
        self._publish_from_ms = monotonic_ms() + RETAINED_MS

    def _receive(self, topic: str, payload: bytes, retained: bool) -> None:
        match topics.levels(topic)[1:]:
            case ["site" | "device" as kind, id] if retained:
                self._states.resume((kind, id), payload)
            case ["set", device, key] if not retained and len(self._tasks) < MAX_PENDING:
                self._tasks.add(task := asyncio.create_task(self._apply_control(device, key, payload[:40])))
                task.add_done_callback(self._tasks.discard)

    async def _apply_control(self, id: str, key: str, payload: bytes) -> None:
        try:
            wish = _parse_control(key, payload.decode().strip(), self._zone)
            if id not in self._observed.devices:
                raise InputError("there is no such device")
            device = device_view(self._observed, id, monotonic_ms())
            if device.connector_state == "stopped":
                raise InputError("the operator has stopped the charge")
            if device.open or wish != Wish(now=False):
                await self._operator.tell_device(id, wish.command(device, time.time()))
        except (ValueError, OverflowError, InputError, RunError) as error:
            log.warning("Home Assistant's %r for %r is not applied: %s", key, id, error)


def _parse_control(key: str, text: str, zone: str) -> Wish:
    if key == "wanted_kwh":
        return msgspec.convert({"energy_wh": round(float(text) * 1000)}, Wish)
    if key == "ready_by":
        return Wish(by=text.zfill(5), zone=zone)
    if key == "now" and text in ("ON", "OFF"):
        return Wish(now=text == "ON")
    raise InputError("expected wanted_kwh, ready_by, or now with ON or OFF")
