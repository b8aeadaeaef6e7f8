"""Parses and builds OCPP-J frames. Parsing is lenient; outgoing calls and results are checked against the schemas."""

import json
import re
from functools import lru_cache
from typing import Any, Literal

import msgspec
from msgspec import Struct
from ocpp.messages import MessageType, get_validator

Version = Literal["1.6", "2.0.1"]
Payload = dict[str, Any]

_STRAY_COMMA = re.compile(r"(?<=[\[{,])\s*,|,\s*(?=[\]}])")
_HEAD = re.compile(r'\s*\[\s*([234])\s*,\s*"([^"\\]{0,100})"')
_STATUS = re.compile(r'"status"\s*:\s*"(\w{1,40})"')
_ANY_DIGIT = bytes.maketrans(b"0123456789", b"1111111111")


class Frame(Struct, frozen=True, gc=False):
    kind: int  # a `MessageType`
    id: str | int
    action: str = ""  # calls only; empty if the action could not be read
    payload: Payload = {}


def parse(text: str) -> Frame | None:
    """Parse a frame, repairing what can be repaired. None if not even its type and id can be read."""
    items = _json(text)
    if items is None:
        items = _json(_STRAY_COMMA.sub("", text))
    if not (isinstance(items, list) and len(items) >= 2 and items[0] in (2, 3, 4) and type(items[1]) in (str, int)):
        if not (head := _HEAD.match(text)):
            return None
        status = _STATUS.search(text)
        return Frame(int(head[1]), head[2], payload={"status": status[1]} if status else {})
    kind, id, *rest = items
    if kind == MessageType.Call:
        action, payload, *_ = *rest, None, None
        return Frame(kind, id, action if isinstance(action, str) else "", record(payload))
    return Frame(kind, id, payload=record(rest[0]) if rest and kind == MessageType.CallResult else {})


def call(version: Version, id: str, action: str, payload: Payload) -> str:
    _check(MessageType.Call, version, action, payload)
    return _text([MessageType.Call, id, action, payload])


def result(version: Version, frame: Frame, payload: Payload) -> str:
    _check(MessageType.CallResult, version, frame.action, payload)
    return _text([MessageType.CallResult, frame.id, payload])


def error(frame: Frame, code: str, description: str) -> str:
    return _text([MessageType.CallError, frame.id, code, description, {}])


def record(value: object) -> Payload:
    return value if isinstance(value, dict) else {}


def records(value: object) -> list[Payload]:
    """The objects in a list. A single object is accepted too, since some chargers send one in place of a list."""
    return [item for item in (value if isinstance(value, list) else [value]) if isinstance(item, dict)]


def number(value: object) -> float | None:
    try:
        amount = float(value) if isinstance(value, str | int | float) and not isinstance(value, bool) else None
    except (ValueError, OverflowError):
        return None
    return amount if amount is not None and abs(amount) < 1e15 else None


def whole(value: object) -> int | None:
    return None if (amount := number(value)) is None else int(amount)


def word(value: object) -> str:
    """A value from a charger as printable text of at most 64 characters."""
    text = str(value).strip()[:64] if isinstance(value, str | int) else ""
    return text if text.isprintable() else "".join(c if c.isprintable() else "?" for c in text)


def _check(kind: int, version: Version, action: str, payload: Payload) -> None:
    """Raises if a payload breaks its schema. That is slow, so payloads that differ only in digits are checked once."""
    _check_shape(kind, version, action, msgspec.json.encode(payload).translate(_ANY_DIGIT))


@lru_cache(maxsize=1024)
def _check_shape(kind: int, version: Version, action: str, text: bytes) -> None:
    get_validator(kind, action, version).validate(json.loads(text))


def _text(value: object) -> str:
    return msgspec.json.encode(value).decode()


def _json(text: str) -> Any:
    try:
        return msgspec.json.decode(text)
    except (msgspec.DecodeError, RecursionError, UnicodeError):
        return None
