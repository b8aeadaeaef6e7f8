"""Libraries that a site's service does not need are installed as extras."""

from importlib.util import find_spec

from aggregator_service.errors import RunError


def require(module: str, extra: str) -> None:
    if find_spec(module) is None:
        raise RunError(f"this needs the extra `{extra}`; in Gridhop's source folder, run: pip install '.[{extra}]'")
