"""JSON and TOML files to typed records, with errors that name the field."""

import difflib
import json
import logging
import re
import tomllib
from collections.abc import Iterable
from pathlib import Path
from typing import Any, TypeVar

import msgspec
from msgspec import inspect

from aggregator_service.errors import InputError
from aggregator_service.settings.files import read_text

log = logging.getLogger(__name__)
Record = TypeVar("Record")

ID_PATTERN = r"^[A-Za-z0-9_-]{1,48}\Z"
ID_RULE = "1 to 48 letters, digits, '-' or '_'"

_PLAIN_WORDS = {
    f"`str` matching regex {ID_PATTERN!r}": f"an id of {ID_RULE}",
    "Object missing required field": "missing field",
    "Invalid enum value": "unknown value",
    "`array` of length": "a list of length",
    "`str` of length": "text of length",
    "`int`": "a whole number",
    "`float`": "a number",
    "`str`": "text",
    "`bool`": "true or false",
    "`array`": "a list",
    "`object`": "an object",
    "Expected": "expected",
}


def read_json(path: Path) -> Any:
    text = read_text(path)
    try:
        return json.loads(text, object_pairs_hook=_refuse_repeated_keys, parse_float=_whole_if_possible)
    except json.JSONDecodeError as error:
        raise InputError(f"{path}: line {error.lineno}, column {error.colno}: not JSON: {error.msg}") from error
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path}: {error}") from error


def read_toml(path: Path) -> dict[str, Any]:
    text = read_text(path)
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path}: not TOML: {error}") from error


def to_record(data: Any, kind: type[Record], source: object, *, allow_extra_keys: bool = False) -> Record:
    """Check `data` against `kind`. With `allow_extra_keys`, a key that resembles no known one only draws a warning."""
    unknown: dict[str, tuple[str, list[str]]] = {}
    _find_unknown_keys(data, inspect.type_info(kind), "", unknown)
    for key, (place, known) in unknown.items():
        if not allow_extra_keys or _nearest(key, known):
            raise InputError(f"{source}: {place}: unknown key{suggest(key, known)}")
        log.warning("%s: %s: unknown key, ignored", source, place)
    try:
        return msgspec.convert(data, kind)
    except msgspec.ValidationError as error:
        raise InputError(f"{source}: {explain(error)}") from error
    except UnicodeError as error:
        raise InputError(f"{source}: holds text that is not valid Unicode") from error


def explain(error: msgspec.DecodeError) -> str:
    """The error as `place: cause`."""
    cause, _, place = str(error).partition(" - at `$")
    for term, plain in _PLAIN_WORDS.items():
        cause = cause.replace(term, plain)
    place = place.strip(".`")
    if not place:
        return cause
    # A record's own check starts with the field that it blames.
    return f"{place}.{cause}" if re.match(r"[\w\[\].]+: ", cause) else f"{place}: {cause}"


def suggest(word: str, known: Iterable[str]) -> str:
    """The end of an error message about a word that is none of `known`."""
    choices = sorted(known)
    if nearest := _nearest(word, choices):
        return f"; did you mean {nearest!r}?"
    return f"; expected one of {', '.join(choices[:20])}" if choices else ""


def _nearest(word: str, known: list[str]) -> str | None:
    word = word.strip().lower()
    close = difflib.get_close_matches(word, known, n=1, cutoff=0.7)
    return next(iter(close or [key for key in known if key.startswith(word + "_")]), None)


def _whole_if_possible(text: str) -> float:
    """Tools that know only floats write slot 3 as 3.0."""
    number = float(text)
    return int(number) if number.is_integer() and abs(number) < 2**53 else number


def _refuse_repeated_keys(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    result = dict(pairs)
    if len(result) < len(pairs):
        seen = set()
        for key, _ in pairs:
            if key in seen:
                raise ValueError(f"the key {key!r} stands twice in one object")
            seen.add(key)
    return result


def _find_unknown_keys(data: Any, kind: inspect.Type, place: str, found: dict[str, tuple[str, list[str]]]) -> None:
    if isinstance(kind, inspect.UnionType):
        for option in kind.types:
            _find_unknown_keys(data, option, place, found)
    elif isinstance(kind, inspect.CollectionType) and isinstance(data, list):
        if isinstance(kind.item_type, inspect.StructType):
            for index, item in enumerate(data):
                _find_unknown_keys(item, kind.item_type, f"{place}[{index}]", found)
    elif isinstance(kind, inspect.StructType) and isinstance(data, dict):
        fields = {field.encode_name: field.type for field in kind.fields}
        for key, value in data.items():
            if key not in fields:
                found.setdefault(key, (f"{place}.{key}".lstrip("."), list(fields)))
            elif isinstance(value, list | dict):
                _find_unknown_keys(value, fields[key], f"{place}.{key}", found)
