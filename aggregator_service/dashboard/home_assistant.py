"""Home Assistant's MQTT discovery: a device of three sensors for each site and for each of our devices."""

import re
from collections.abc import Iterator
from datetime import UTC, datetime
from typing import Any

from aggregator_service.dashboard.views import DeviceView, SiteView
from aggregator_service.protocol import topics
from aggregator_service.protocol.ids import ID_PATTERN
from aggregator_service.protocol.messages import Message, encode

MAX_DEVICES = 500
ROOT = f"{topics.ROOT}/home-assistant"
WILL = Message(f"{ROOT}/availability", b"offline", retain=True)

_POWER = {"device_class": "power", "unit_of_measurement": "W", "state_class": "measurement"}
# For each key of the state: the component, the entity's name, and what else describes it.
_ENTITIES: dict[str, dict[str, tuple[str, str, dict[str, str]]]] = {
    "site": {
        "load_w": ("sensor", "Load", _POWER),
        "cap_w": ("sensor", "Cap", _POWER),
        "alarm": ("binary_sensor", "Alarm", {"device_class": "problem"}),
    },
    "device": {
        "mode_w": ("sensor", "Mode", _POWER),
        "progress": ("sensor", "Progress", {"unit_of_measurement": "%", "state_class": "measurement"}),
        "finish": ("sensor", "Expected finish", {"device_class": "timestamp"}),
    },
}


class HomeAssistant:
    def __init__(self) -> None:
        self._published: dict[str, bytes] = {}
        self._announced: dict[tuple[str, str], str] = {}

    def connected(self) -> None:
        """The broker may have lost what was retained."""
        self._published, self._announced = {}, {}

    def updates(self, sites: list[SiteView], devices: list[DeviceView], date_s: float) -> Iterator[Message]:
        """The retained messages that have changed."""
        states = {("site", site.id): (site.id, _site_state(site)) for site in sites}
        chosen = sorted(devices, key=lambda device: (device.kind == "simulated", device.id))[:MAX_DEVICES]
        states |= {("device", device.id): (device.name, _device_state(device, date_s)) for device in chosen}
        wanted = {f"{ROOT}/{kind}/{id}": encode({"available": False}) for kind, id in self._announced}
        for (kind, id), (name, state) in states.items():
            if re.match(ID_PATTERN, id):
                if self._announced.get((kind, id)) != name:
                    self._announced[kind, id] = name
                    yield from _discovery(kind, id, name)
                wanted[f"{ROOT}/{kind}/{id}"] = encode(state)
        for topic, payload in (wanted | {WILL.topic: b"online"}).items():
            if self._published.get(topic) != payload:
                self._published[topic] = payload
                yield Message(topic, payload, retain=True)


def _site_state(site: SiteView) -> dict[str, Any]:
    alarms = list(site.alarms) if site.state == "online" else [site.state]
    figures = {key: getattr(site, key) if site.state == "online" else None for key in ("load_w", "cap_w")}
    return {"available": True, **figures, "alarm": "ON" if alarms else "OFF", "alarms": alarms}


def _device_state(device: DeviceView, date_s: float) -> dict[str, Any]:
    progress = finish = None
    if device.energy_wh and device.remaining_wh is not None:
        progress = max(0, round(100 - 100 * device.remaining_wh / device.energy_wh))
    if device.finish_ms is not None:  # to the minute, so that it does not change with every update
        finish = datetime.fromtimestamp(
            round((date_s + device.finish_ms / device.speed / 1000) / 60) * 60, UTC
        ).isoformat()
    return {"available": device.state != "silent", "mode_w": device.mode_w, "progress": progress, "finish": finish}


def _discovery(kind: str, id: str, name: str) -> Iterator[Message]:
    state_topic = f"{ROOT}/{kind}/{id}"
    available = {"topic": state_topic, "value_template": "{{ 'online' if value_json.available else 'offline' }}"}
    for key, (component, title, extra) in _ENTITIES[kind].items():
        config = {
            "name": title,
            "unique_id": f"gridhop_{kind}_{id}_{key}",
            "state_topic": state_topic,
            "value_template": f"{{{{ value_json.get('{key}') }}}}",  # "None" reads as unknown
            "availability": [{"topic": WILL.topic}, available],
            "availability_mode": "all",
            "device": {"identifiers": [f"gridhop_{kind}_{id}"], "name": name, "manufacturer": "Gridhop", "model": kind},
            "origin": {"name": "Gridhop"},
            **extra,
        }
        yield Message(f"homeassistant/{component}/gridhop/{kind}_{id}_{key}/config", encode(config), retain=True)
