"""The configuration of the demo: five sites along a road."""

import json

from sim_devices.scenarios.generate import routes_along_a_road
from sim_devices.weather import METER_TOPIC, PRICES_TOPIC

CAPS_KW = {"depot": 120, "harbour": 100, "mall": 120, "office": 100, "station": 100}
SLOT_MINUTES = 15
CHARGERS = 4
CHARGERS_SITE = "office"
_WEATHER = f"""
meter = {{ topic = "{METER_TOPIC}", balanced = true, worst_case_kw = 0.1, lag_seconds = 0, period_seconds = 1 }}
tariff = {{ feed = {{ kind = "mqtt", topic = "{PRICES_TOPIC}" }}, export_per_kwh = 0.07, currency = "EUR" }}"""


def demo_config(broker: str, policy: str, speed: int, seed: int = 1, ocpp: str | None = None) -> str:
    """Return the demo's TOML. `broker` and `ocpp` are the bodies of those tables; without `ocpp` it has no chargers."""
    chargers = [f"charger-{number}" for number in range(1, CHARGERS + 1)] if ocpp else []
    parts = [
        f'# Five sites for a demo. docs/operations.md describes every setting.\nformat = 1\npolicy = "{policy}"',
        f"slot_minutes = {SLOT_MINUTES}\nlease_seconds = 6\nsettle_seconds = 0\nspeed = {speed}",
        'timezone = "UTC"',
        f"[broker]\n{broker}",
        f"[fleet]\ndevices = 160\nseed = {seed}\nchargers = {json.dumps(chargers)}",
        f'weather = "{CHARGERS_SITE}"',
    ]
    for site, kw in CAPS_KW.items():
        parts.append(f'[[sites]]\nid = "{site}"\ncap_kw = {kw}\nmax_cap_kw = 150' + _WEATHER * (site == CHARGERS_SITE))
    parts += [
        f'[[routes]]\nfrom = "{r.origin}"\nto = "{r.to}"\nminutes = {r.slots * SLOT_MINUTES}\nkwh = {r.kwh}'
        for r in routes_along_a_road(list(CAPS_KW))
    ]
    parts += [f"[ocpp]\n{ocpp}\nlease_seconds = 30\nreading_seconds = 1"] if ocpp else []
    parts += [f'[[chargers]]\nid = "{id}"\nsite = "{CHARGERS_SITE}"\nmax_a = 16' for id in chargers]
    return "\n\n".join(parts) + "\n"
