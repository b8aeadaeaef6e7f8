"""The retained states of the Home Assistant entities. They also carry the energy counts across dashboard restarts."""

import contextlib
import re
from collections.abc import Iterator
from datetime import UTC, datetime
from typing import Any
from zoneinfo import ZoneInfo

from msgspec import Struct, to_builtins

from aggregator_service.protocol.ids import ID_PATTERN
from aggregator_service.protocol.messages import Message, RefusedError, decode, encode
from site_portal.chargers.alarms import DeviceAlarm
from site_portal.home_assistant.discovery import WILL, discovery, state_topic
from site_portal.views import DeviceView, SiteView

MAX_DEVICES = 500
STEP_WH = 50  # while charging, energy is published in steps of this size, to spare Home Assistant's database
MAX_REMEMBERED = 20_000
MAX_STATE_CHARACTERS = 255  # Home Assistant refuses a longer state

Key = tuple[str, str]  # "site" or "device", and its id


class _EnergyCount(Struct):
    energy_kwh: float = 0  # the running total, which never falls
    request: str | None = None
    request_wh: int = 0  # the part of `request`'s energy that is already in the total


class States:
    def __init__(self, zone: ZoneInfo) -> None:
        self._zone = zone
        self._counts: dict[Key, _EnergyCount] = {}  # for every site and device ever announced
        self._previous_views: dict[str, DeviceView] = {}
        self._published: dict[str, bytes] = {}
        self._announced: dict[Key, tuple[str, bool]] = {}  # the name, and whether as a connector

    def connected(self) -> None:
        """Publish everything again after a reconnection, since the broker may have lost its retained messages."""
        self._published, self._announced = {}, {}

    def resume(self, key: Key, payload: bytes) -> None:
        """Restore the energy count from an earlier run's retained state. Its device is unavailable until it reports."""
        if key not in self._counts and len(self._counts) < MAX_REMEMBERED and re.match(ID_PATTERN, key[1]):
            with contextlib.suppress(RefusedError):
                self._counts[key] = decode(payload, _EnergyCount)

    def updates(
        self, sites: list[SiteView], devices: list[DeviceView], alarms: list[DeviceAlarm], date_s: float
    ) -> Iterator[Message]:
        """The discovery and state messages that have changed since the last call."""
        chosen = sorted(devices, key=lambda device: (device.kind == "simulated", device.id))[:MAX_DEVICES]
        states = {("site", site.id): (site.id, _site_state(site, alarms)) for site in sites}
        states |= {("device", device.id): (device.name, self._device_state(device, date_s)) for device in chosen}
        states = {key: named for key, named in states.items() if re.match(ID_PATTERN, key[1])}
        for key, (name, state) in states.items():
            self._counts.setdefault(key, _EnergyCount())
            if self._announced.get(key) != (name, is_connector := "connector_state" in state):
                self._announced[key] = (name, is_connector)
                yield from discovery(*key, name, is_connector=is_connector)
        for device in chosen:
            if (before := self._previous_views.get(device.id)) and before.request != device.request:
                self._count_energy(before, 0)
            self._count_energy(device, STEP_WH * bool(device.mode_w))
        self._previous_views = {device.id: device for device in chosen}
        wanted = {
            state_topic(*key): encode((states[key][1] if key in states else {"available": False}) | to_builtins(count))
            for key, count in self._counts.items()
        }
        for topic, payload in (wanted | {WILL.topic: b"online"}).items():
            if self._published.get(topic) != payload:
                self._published[topic] = payload
                yield Message(topic, payload, retain=True)

    def _count_energy(self, device: DeviceView, least_wh: int) -> None:
        if (count := self._counts.get(("device", device.id))) is None or device.delivered_wh is None:
            return
        if count.request != device.request:
            count.request, count.request_wh = device.request, 0
        if (added_wh := device.delivered_wh - count.request_wh) > least_wh:
            count.request_wh = device.delivered_wh
            for each in (count, self._counts.get(("site", device.site), _EnergyCount())):
                each.energy_kwh = round(each.energy_kwh + added_wh / 1000, 3)

    def _device_state(self, device: DeviceView, date_s: float) -> dict[str, Any]:
        def moment(ms: int) -> datetime:
            """The time `ms` from now, rounded to the minute so that it does not change with every update."""
            return datetime.fromtimestamp(round((date_s + ms / 1000) / 60) * 60, UTC)

        has_terms = device.energy_wh and device.remaining_wh is not None
        left = (device.remaining_wh or 0) / (device.energy_wh or 1)
        return {
            "available": device.state != "silent",
            "mode_w": device.mode_w,
            "reason": None if device.state == "silent" else device.reason[:MAX_STATE_CHARACTERS],
            "progress": max(0, round(100 - 100 * left)) if has_terms else None,
            "finish": None if device.finish_ms is None else moment(device.finish_ms // device.speed).isoformat(),
            "wanted_kwh": device.energy_wh / 1000 if device.energy_wh and device.open else None,
            "ready_by": "" if device.due_ms is None else f"{moment(device.due_ms).astimezone(self._zone):%H:%M}",
            "now": "ON" if device.at_once else "OFF",
            **(_connector_state(device) if device.connector_state else {}),
        }


def _connector_state(device: DeviceView) -> dict[str, Any]:
    is_known = device.connector_state != "unknown"
    return {
        "connector_state": device.connector_state if is_known else None,
        "problem": ("ON" if device.alarm else "OFF") if is_known else None,
        "alarm": device.alarm[:MAX_STATE_CHARACTERS] or "none",
        "error": device.error,
    }


def _site_state(site: SiteView, device_alarms: list[DeviceAlarm]) -> dict[str, Any]:
    named = ", ".join(f"{a.device} ({a.alarm})" for a in device_alarms if a.site in (site.id, "")) or "none"
    alarms = list(site.alarms) if site.state == "online" else [site.state]
    figures = {key: getattr(site, key) if site.state == "online" else None for key in ("load_w", "cap_w")}
    raised = {"alarm": "ON" if alarms else "OFF", "alarms": alarms, "device_alarms": named[:MAX_STATE_CHARACTERS]}
    return {"available": True, **figures, **raised}
