"""Decodes JSON messages and validates their fields. An invalid field raises a ValueError that names the field."""

import json

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

MAX_MESSAGE_BYTES = 2048
MAX_BRACKETS = 40  # each bracket opens a list or an object, which takes far more heap than one byte
SMALL_BYTES = 95  # an allocation of this size succeeds even in a fragmented heap
MAX_POWER_W = 1_000_000_000
MAX_ENERGY_WH = 2_000_000_000
MAX_TIME_MS = 400_000_000_000
_ID_CHARACTERS = "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789-_"


def decode(payload: bytes) -> "dict[str, Any]":
    brackets = 0
    for start in range(0, min(len(payload), MAX_MESSAGE_BYTES), SMALL_BYTES):  # a memoryview has no `count`
        piece = bytes(payload[start : start + SMALL_BYTES])
        brackets += piece.count(b"[") + piece.count(b"{")
    if len(payload) > MAX_MESSAGE_BYTES or brackets > MAX_BRACKETS:
        raise ValueError("message: too large")
    try:
        return record(json.loads(payload), "message")
    except (RuntimeError, MemoryError):  # the parser ran out of stack or heap
        raise ValueError("message: too large")


def record(value: object, name: str) -> "dict[str, Any]":
    if not isinstance(value, dict):
        raise ValueError(name + ": expected an object")
    return value


def checked_whole(value: object, name: str, low: int, high: int) -> int:
    if isinstance(value, bool) or not isinstance(value, int) or not low <= value <= high:
        raise ValueError(f"{name}: expected a whole number from {low} to {high}")
    return value


def whole(data: "dict[str, Any]", name: str, low: int, high: int, default: int | None = None) -> int:
    return checked_whole(data.get(name, default), name, low, high)


def number(data: "dict[str, Any]", name: str, low: float, high: float, default: float) -> float:
    value = data.get(name, default)
    if isinstance(value, bool) or not isinstance(value, (int, float)) or not low <= value <= high:
        raise ValueError(f"{name}: expected a number from {low} to {high}")
    return value


def flag(data: "dict[str, Any]", name: str, default: bool = False) -> bool:
    value = data.get(name, default)
    if not isinstance(value, bool):
        raise ValueError(name + ": expected true or false")
    return value


def text(data: "dict[str, Any]", name: str, longest: int, default: str | None = None) -> str:
    value = data.get(name, default)
    if not isinstance(value, str) or len(value) > longest:
        raise ValueError(f"{name}: expected text of at most {longest} characters")
    return value


def identifier(data: "dict[str, Any]", name: str, default: str | None = None) -> str:
    value = data.get(name, default)
    if not isinstance(value, str) or not 0 < len(value) <= 48 or value.strip(_ID_CHARACTERS):
        raise ValueError(name + ": expected 1 to 48 letters, digits, '-' or '_'")
    return value


def items(data: "dict[str, Any]", name: str, fewest: int, most: int) -> "list[Any]":
    value = data.get(name, [])
    if not isinstance(value, list) or not fewest <= len(value) <= most:
        raise ValueError(f"{name}: expected a list of {fewest} to {most} items")
    return value
