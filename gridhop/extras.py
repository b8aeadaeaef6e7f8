"""Checks for the optional extras: the libraries that a site's controller does not need."""

from collections.abc import Iterable
from importlib.util import find_spec

from aggregator_service.errors import RunError

DASHBOARD_MODULES = ("aiohttp", "prometheus_client", "segno")
BRIDGE_MODULES = ("aiohttp", "ocpp")


def has(modules: Iterable[str]) -> bool:
    return all(map(find_spec, modules))


def require(module: str, extra: str) -> None:
    if find_spec(module) is None:
        raise RunError(f"this needs the extra `{extra}`; in Gridhop's source folder, run: pip install '.[{extra}]'")
