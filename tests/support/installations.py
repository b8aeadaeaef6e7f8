"""The template's installation, adapted for a test."""

import re

from gridhop import installation


def install(folder, port, caps_kw=(50, 50), **settings):
    text = installation.template().replace("1883", str(port))
    caps = iter(caps_kw)
    text = re.sub(r"(?m)^cap_kw = 50", lambda _: f"cap_kw = {next(caps)}", text)
    for key, value in settings.items():
        text, count = re.subn(rf"(?m)^{key} = \S+", f"{key} = {value!r}", text)
        assert count, key
    installation.create(folder / "gridhop.toml", text)
    return folder / "gridhop.toml"
