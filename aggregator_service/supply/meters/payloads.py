"""Finding a value in a message, and reading it as people and devices write numbers."""

import itertools
import json
import re
from collections.abc import Iterator
from typing import Any

MAX_PAYLOAD_BYTES = 65_536

_NOTHING = ("", "null", "none", "nan", "unavailable", "unknown")
_FACTORS: dict[str, dict[str, float]] = {"W": {"w": 1, "kw": 1000}, "A": {"a": 1, "ma": 0.001}}
_WITH_UNIT = re.compile(r"([+-]?[0-9.,][0-9.,' ]*(?:[eE][+-]?[0-9]+)?) ?([^\W\d]*)")
_GROUPED = re.compile(r"([+-]?[1-9][0-9]{0,2}([.,' ])[0-9]{3}(?:\2[0-9]{3})*)(?:(?!\2)[.,]([0-9]+))?")


class AbsentError(ValueError):
    """The message does not contain the path."""


class NoValueError(ValueError):
    """The message says that there is no value, with null or a word such as "unavailable"."""


def parse(payload: bytes) -> Any:
    """Return a payload's parsed JSON, or its text if it is not JSON."""
    if len(payload) > MAX_PAYLOAD_BYTES:
        raise ValueError(f"it is larger than {MAX_PAYLOAD_BYTES} bytes")
    # Drop a C string's terminating NUL, which would make a short payload look like UTF-16.
    payload = payload[:-1] if payload.endswith(b"\0") and payload.count(0) == 1 else payload
    text = payload.decode(json.detect_encoding(payload), errors="replace").strip("\0\x1a \t\r\n")
    try:
        return json.loads(text)
    except (ValueError, RecursionError):
        return text


def find(value: Any, path: str) -> Any:
    """Return the value at a dotted path. A key may itself contain dots, or be empty."""
    if not path:
        return value
    if isinstance(value, dict):
        if path in value:
            return value[path]
        for end in (index for index, char in enumerate(path) if char == "."):
            if path[:end] in value:
                return find(value[path[:end]], path[end + 1 :])
    key, _, rest = path.partition(".")
    if not key:
        return find(value, rest)
    if isinstance(value, list) and re.fullmatch(r"-?[0-9]+", key):
        if not -len(value) <= int(key) < len(value):
            raise ValueError(f"the list has only {len(value)} entries")
        return find(value[int(key)], rest)
    if is_nothing(value):
        raise NoValueError("no value")
    raise AbsentError("not there")


def is_nothing(value: Any) -> bool:
    return value is None or value != value or (isinstance(value, str) and value.strip().lower() in _NOTHING)


def number(value: Any, unit: str) -> float:
    """Return a value as a number in W, or in A if `unit` is "A". A unit in the text overrides `unit`."""
    if is_nothing(value):
        raise NoValueError("no value")
    factors = _FACTORS["A" if unit == "A" else "W"]
    if isinstance(value, str):
        if not (match := _WITH_UNIT.fullmatch(" ".join(value.replace("\N{MINUS SIGN}", "-").split()))):
            raise ValueError("not a number")
        value, unit = _decimal(match[1].strip()), match[2] or unit
        if unit.lower() not in factors:
            raise ValueError(f"the unit {unit[:20]} is not {'A' if 'a' in factors else 'W or kW'}")
    if isinstance(value, bool) or not isinstance(value, int | float):
        raise ValueError("not a number")
    if not abs(value) <= 1e9 / factors[unit.lower()]:
        raise ValueError("not a plausible value")
    return float(value * factors[unit.lower()])


def _decimal(text: str) -> float:
    """Parse a number with any separators.

    A single point is decimal, as in JSON. So is a single comma, unless it could also separate thousands, which is an
    error.
    """
    if (grouped := _GROUPED.fullmatch(text)) and text.count(grouped[2]) == 1 and not grouped[3]:
        if grouped[2] == ",":
            raise ValueError(f"the comma in {text} may be decimal or stand for thousands")
        grouped = None if grouped[2] == "." else grouped
    if grouped and grouped[2] in ".," and not grouped[3]:
        raise ValueError(f"{text[:40]} may be one number or several")
    try:
        return float(f"{grouped[1].replace(grouped[2], '')}.{grouped[3] or 0}" if grouped else text.replace(",", "."))
    except ValueError:
        raise ValueError("not a number") from None


def contents(document: Any) -> str:
    """Describe what a message contains, for the person who must correct the configuration."""
    if isinstance(document, dict) and (paths := list(itertools.islice(_leaves(document, "", 5), 13))):
        return "it holds " + ", ".join(paths[:12]) + ", ..." * (len(paths) > 12)
    if isinstance(document, str):
        broken = "not JSON: " if document.startswith(("{", "[")) else ""
        return f"it is {broken}{document[:60]!r}" if document else "it is empty"
    return f"it is {_shown(document)}"


def _leaves(value: dict[str, Any], path: str, depth: int) -> Iterator[str]:
    for key, inner in value.items():
        name = path + (key[:40] if key.isprintable() else repr(key[:40]))
        if isinstance(inner, dict) and depth:
            yield from _leaves(inner, f"{name}.", depth - 1)
        else:
            yield f"{name} = {_shown(inner)}"


def _shown(value: Any) -> str:
    try:
        return json.dumps(value)[:60]
    except RecursionError:
        return "..."


def value_at(payload: bytes, path: str) -> Any:
    """Return the value at `path` in a payload. Raises a ValueError that names the cause."""
    document = parse(payload)
    try:
        return find(document, path)
    except ValueError as error:
        raise ValueError(f"{path}: {error}; {contents(document)}") from error


def number_at(payload: bytes, path: str, unit: str) -> float:
    """Return the power in W at `path` in a payload. Raises a ValueError that names the cause."""
    return number(value_at(payload, path), unit)
