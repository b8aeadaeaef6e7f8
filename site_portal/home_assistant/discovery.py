"""The MQTT discovery messages that define a site's and a device's entities in Home Assistant."""

from collections.abc import Iterator
from typing import Any

from aggregator_service.protocol import topics
from aggregator_service.protocol.messages import Message, encode
from site_portal.connector_states import STATE_WORDS

ROOT = f"{topics.ROOT}/home-assistant"
WILL = Message(f"{ROOT}/availability", b"offline", retain=True)

_POWER = {"device_class": "power", "unit_of_measurement": "W", "state_class": "measurement"}
_ENERGY = {"device_class": "energy", "unit_of_measurement": "kWh", "state_class": "total_increasing"}
_CONTROLS = ("number", "text", "switch")
# For each key of the state: the component, the entity's name, and what else describes it.
_ENTITIES: dict[str, dict[str, tuple[str, str, dict[str, Any]]]] = {
    "site": {
        "load_w": ("sensor", "Load", _POWER),
        "cap_w": ("sensor", "Cap", _POWER),
        "energy_kwh": ("sensor", "Energy", _ENERGY),
        "alarm": ("binary_sensor", "Alarm", {"device_class": "problem"}),
        "device_alarms": ("sensor", "Devices with an alarm", {}),
    },
    "device": {
        "mode_w": ("sensor", "Mode", _POWER),
        "reason": ("sensor", "Reason", {}),
        "progress": ("sensor", "Progress", {"unit_of_measurement": "%", "state_class": "measurement"}),
        "finish": ("sensor", "Expected finish", {"device_class": "timestamp"}),
        "energy_kwh": ("sensor", "Energy", _ENERGY),
        "wanted_kwh": (
            "number",
            "Energy wanted",
            {"unit_of_measurement": "kWh", "min": 0, "max": 2000, "step": 0.1, "mode": "box"},
        ),
        "ready_by": ("text", "Ready by", {"pattern": "^(([01]?[0-9]|2[0-3]):[0-5][0-9])?$", "max": 5}),
        "now": ("switch", "Charge now", {}),
    },
}
# A connector has these besides a device's. They stay available while the charger is offline, in order to say so.
_CONNECTOR_ENTITIES: dict[str, tuple[str, str, dict[str, Any]]] = {
    "connector_state": ("sensor", "Status", {"device_class": "enum", "options": sorted({*STATE_WORDS} - {"unknown"})}),
    "problem": ("binary_sensor", "Problem", {"device_class": "problem"}),
    "alarm": ("sensor", "Alarm", {}),
}


def state_topic(kind: str, id: str) -> str:
    return f"{ROOT}/{kind}/{id}"


def command_topic(device: str, key: str) -> str:
    return f"{ROOT}/set/{device}/{key}"


def discovery(kind: str, id: str, name: str, *, is_connector: bool) -> Iterator[Message]:
    topic = state_topic(kind, id)
    available = {"topic": topic, "value_template": "{{ 'online' if value_json.available else 'offline' }}"}
    for key, (component, title, extra) in (_ENTITIES[kind] | (_CONNECTOR_ENTITIES if is_connector else {})).items():
        default = ", ''" if component == "text" else ""
        config = {
            "name": title,
            "unique_id": f"gridhop_{kind}_{id}_{key}",
            "state_topic": topic,
            "value_template": f"{{{{ value_json.get('{key}'{default}) }}}}",  # "None" reads as unknown
            "availability": [{"topic": WILL.topic}, *([available] if key in _ENTITIES[kind] else [])],
            "availability_mode": "all",
            "device": {"identifiers": [f"gridhop_{kind}_{id}"], "name": name, "manufacturer": "Gridhop", "model": kind},
            "origin": {"name": "Gridhop"},
            **({"command_topic": command_topic(id, key)} if component in _CONTROLS else {}),
            **extra,
        }
        yield Message(f"homeassistant/{component}/gridhop/{kind}_{id}_{key}/config", encode(config), retain=True)
