"""Keeps a process that runs a released commit from importing today's code.

The file is copied into the commit's export as `sitecustomize.py`. Without it, an editable install supplies any module
that the release lacks.
"""

import sys
from importlib.machinery import PathFinder
from pathlib import Path

PACKAGES = {
    "aggregator_service",
    "broker",
    "device_bridges",
    "device_firmware",
    "gridhop",
    "sim_devices",
    "site_portal",
    "site_studies",
    "tests",
}


class Fence:
    @staticmethod
    def find_spec(name, _path=None, _target=None):
        levels = name.split(".")
        if levels[0] not in PACKAGES:
            return None
        if spec := PathFinder.find_spec(name, [str(Path(__file__).parent.joinpath(*levels[:-1]))]):
            return spec
        raise ModuleNotFoundError(f"the release has no {name}", name=name)


if __name__ == "sitecustomize":
    sys.meta_path.insert(0, Fence)
