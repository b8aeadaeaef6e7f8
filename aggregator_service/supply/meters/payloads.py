"""Finding a value in a message."""

import json
from typing import Any

MAX_PAYLOAD_BYTES = 65_536


def value_at(payload: bytes, path: str) -> Any:
    """`path` is dotted. Raises a ValueError that names the cause."""
    if len(payload) > MAX_PAYLOAD_BYTES:
        raise ValueError("too large")
    try:
        value = json.loads(payload)
        for key in [path] if isinstance(value, dict) and path in value else filter(None, path.split(".")):
            value = value[int(key) if isinstance(value, list) else key]
    except (LookupError, TypeError, RecursionError) as error:
        raise ValueError(f"it has no {path}") from error
    return value


def number_at(payload: bytes, path: str, unit: str) -> float:
    """In W. Raises a ValueError that names the cause."""
    value = value_at(payload, path)
    try:
        number = float(value) * (1000 if unit == "kW" else 1)
    except (TypeError, OverflowError) as error:
        raise ValueError("not a number") from error
    if isinstance(value, bool) or not abs(number) <= 1e9:
        raise ValueError("not a plausible power")
    return number
