"""The configuration of the demo: five sites along a road, with a day passing in four minutes."""

from sim_devices.generate import routes_along_a_road

CAPS_KW = {"depot": 120, "mall": 120, "office": 100, "station": 100, "harbour": 100}
SLOT_MINUTES = 15


def demo_config(url: str, policy: str, speed: int, seed: int) -> str:
    lines = [
        "format = 1",
        f'policy = "{policy}"',
        f"slot_minutes = {SLOT_MINUTES}",
        "lease_seconds = 6",
        f"speed = {speed}",
        f'[broker]\nurl = "{url}"',
        f"[fleet]\ndevices = 150\nseed = {seed}",
    ]
    lines += [f'[[sites]]\nid = "{site}"\ncap_kw = {cap_kw}' for site, cap_kw in CAPS_KW.items()]
    lines += [
        f'[[routes]]\nfrom = "{r.origin}"\nto = "{r.to}"\nminutes = {r.slots * SLOT_MINUTES}\nkwh = {r.kwh}'
        for r in routes_along_a_road(list(CAPS_KW))
    ]
    return "\n".join(lines) + "\n"
