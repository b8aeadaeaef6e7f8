"""Reads JSON and TOML files into typed records, with errors that name the field."""

import json
import logging
import re
import tomllib
from pathlib import Path
from typing import Any, TypeVar

import msgspec
from msgspec import inspect

from aggregator_service.errors import InputError, nearest_word, suggest
from aggregator_service.protocol.plain_words import explain
from aggregator_service.settings.files import read_text

log = logging.getLogger(__name__)
Record = TypeVar("Record")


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
    """Convert `data` to `kind`. With `allow_extra_keys`, a key that resembles no known key causes only a warning."""
    unknown: dict[str, tuple[str, list[str]]] = {}
    _find_unknown_keys(data, inspect.type_info(kind), "", unknown)
    for key, (place, known) in unknown.items():
        if not allow_extra_keys or nearest_word(key, known):
            raise InputError(f"{source}: {place}: unknown key{suggest(key, known)}")
        log.warning("%s: %s: unknown key, ignored", source, place)
    try:
        return msgspec.convert(data, kind)
    except msgspec.ValidationError as error:
        raise InputError(f"{source}: {_with_key(explain(error), data, kind)}") from error
    except UnicodeError as error:
        raise InputError(f"{source}: holds text that is not valid Unicode") from error


def _with_key(message: str, data: Any, kind: type) -> str:
    """Replace the `[...]` in a msgspec error with the table's faulty key, found by converting each entry alone."""
    place, table = message.partition("[...]")[0], data
    if place == message or not re.fullmatch(r"[\w\[\].]+", place):
        return message
    for step in re.findall(r"\w+", place):
        table = table[int(step) if isinstance(table, list) else step]
    entries = dict(table)
    try:
        for key, value in entries.items():
            table.clear()
            table[key] = value
            try:
                msgspec.convert(data, kind)
            except msgspec.ValidationError as error:
                if explain(error) == message:
                    return message.replace("[...]", f".{key}", 1)
    finally:
        table.clear()
        table.update(entries)
    return message


def _whole_if_possible(text: str) -> float:
    """Parse a JSON number, as an int if it is whole: tools that have only floats write slot 3 as 3.0."""
    number = float(text)
    return int(number) if number.is_integer() and abs(number) < 2**53 else number


def _refuse_repeated_keys(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    result = dict(pairs)
    if len(result) < len(pairs):
        seen = set()
        for key, _ in pairs:
            if key in seen:
                raise ValueError(f"the key {key!r} appears twice in one object")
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
    elif isinstance(kind, inspect.DictType) and isinstance(data, dict):
        for key, value in data.items():
            _find_unknown_keys(value, kind.value_type, f"{place}.{key}", found)
    elif isinstance(kind, inspect.StructType) and isinstance(data, dict):
        fields = {field.encode_name: field.type for field in kind.fields}
        for key, value in data.items():
            if key not in fields:
                found.setdefault(key, (f"{place}.{key}".lstrip("."), list(fields)))
            elif isinstance(value, list | dict):
                _find_unknown_keys(value, fields[key], f"{place}.{key}", found)
