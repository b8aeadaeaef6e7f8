"""The names that `gridhop` exports, and the records that can be reached through them."""

import inspect
import types
import typing
from collections.abc import Mapping, Sequence

from msgspec import Struct

import gridhop
from tests.release.surface.compare import STEP

_WIRE_NAMES = {int: "integer", float: "number"}  # so that a float counts as wider than an int


def read_exports(_folder):
    entries = {}
    for name in gridhop.__all__:
        entries |= of_export(name, getattr(gridhop, name))
    return entries


def of_export(path, thing):
    if not inspect.isclass(thing):
        return _of_signature(path, thing)
    if issubclass(thing, Exception):
        return {path: {"includes": [base.__name__ for base in thing.__mro__ if base.__module__ == "builtins"]}}
    entries = _of_signature(path, thing)
    for name, member in inspect.getmembers(thing):
        if isinstance(member, property) and not name.startswith("_"):
            entries[f"{path}{STEP}{name}"] = {}
        elif inspect.isfunction(member) and not name.startswith("_"):
            entries |= _of_signature(f"{path}{STEP}{name}()", member)
    return entries


def _of_signature(path, thing):
    entries, hints = {path: {}}, typing.get_type_hints(thing)
    for position, (name, parameter) in enumerate(inspect.signature(thing).parameters.items()):
        entries |= _of_type(f"{path}{STEP}{name}", hints.get(name, object))
        facts = entries[f"{path}{STEP}{name}"]
        facts |= {"required": True} if parameter.default is parameter.empty else {"default": repr(parameter.default)}
        if parameter.kind != parameter.KEYWORD_ONLY:
            facts["position"] = position
        if parameter.kind != parameter.POSITIONAL_ONLY:
            facts["by_name"] = True
    return entries | (_of_type(f"{path}{STEP}returns", hints["return"]) if "return" in hints else {})


def _of_type(path, hint):
    entries, names = {}, set()
    for option in typing.get_args(hint) if typing.get_origin(hint) in (typing.Union, types.UnionType) else [hint]:
        kind, arguments = typing.get_origin(option) or option, [a for a in typing.get_args(option) if a is not ...]
        if inspect.isclass(kind) and issubclass(kind, Struct) and kind.__name__ not in gridhop.__all__:
            names.add("record")  # its name is not exported, so it may change
            entries |= of_export(path, kind)
        elif inspect.isclass(kind) and issubclass(kind, Sequence | Mapping) and arguments:
            names.add("mapping" if issubclass(kind, Mapping) else "sequence")
            entries |= _of_type(f"{path}{STEP}each", arguments[-1])
        else:
            names.add(_WIRE_NAMES.get(kind, kind.__name__))
    return entries | {path: {"types": sorted(names)}}
