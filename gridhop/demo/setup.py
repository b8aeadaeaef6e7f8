"""The configuration of the demo: five sites along a road."""

from sim_devices.scenarios.generate import routes_along_a_road

CAPS_KW = {"depot": 120, "harbour": 100, "mall": 120, "office": 100, "station": 100}
SLOT_MINUTES = 15


def demo_config(broker: str, policy: str, speed: int, seed: int = 1) -> str:
    """`broker` is the body of the [broker] table."""
    parts = [
        f'# Five sites for a demo. docs/operations.md describes every setting.\nformat = 1\npolicy = "{policy}"',
        f"slot_minutes = {SLOT_MINUTES}\nlease_seconds = 6\nsettle_seconds = 0\nspeed = {speed}",
        f"[broker]\n{broker}",
        f"[fleet]\ndevices = 160\nseed = {seed}",
    ]
    parts += [f'[[sites]]\nid = "{site}"\ncap_kw = {kw}\nmax_cap_kw = 150' for site, kw in CAPS_KW.items()]
    parts += [
        f'[[routes]]\nfrom = "{r.origin}"\nto = "{r.to}"\nminutes = {r.slots * SLOT_MINUTES}\nkwh = {r.kwh}'
        for r in routes_along_a_road(list(CAPS_KW))
    ]
    return "\n\n".join(parts) + "\n"
