"""JSON as entries of a surface, from a schema or from samples."""

import math

from tests.release.surface.compare import STEP

_BOUNDS = {
    "least": (min, ["minimum"]),
    "most": (max, ["maximum"]),
    "shortest": (min, ["minLength", "minItems"]),
    "longest": (max, ["maxLength", "maxItems"]),
}
_TYPES = {bool: "boolean", int: "number", float: "number", str: "string", list: "array", dict: "object"}


def of_schema(path, schema, document, *, is_input=True):
    """The entries of a JSON schema, whose `$ref`s point into `document`. Only an input's fields count as required."""
    options = _options(schema, document)
    values = [option for option in options if option.get("type") != "null"]
    facts = {"types": sorted({option.get("type", "string") for option in options})}
    for fact, (widest, keys) in _BOUNDS.items():
        if bounds := [option[key] for option in values for key in keys if key in option]:
            facts[fact] = widest(bounds)
    if all("enum" in option for option in values):
        facts["choices"] = sorted(choice for option in values for choice in option["enum"])
    if "default" in schema:
        facts["default"] = schema["default"]
    entries = {path: facts}
    for option in values:
        parts = option.get("properties", {}) | dict(enumerate(option.get("prefixItems", [])))
        if each := option.get("items") or option.get("additionalProperties"):
            parts["each"] = each
        for name, part in parts.items():
            entries |= of_schema(f"{path}{STEP}{name}", part, document, is_input=is_input)
            if is_input and name in option.get("required", ()):
                entries[f"{path}{STEP}{name}"]["required"] = True
    return entries


def _options(schema, document):
    if "$ref" in schema:
        target = document
        for level in schema["$ref"].split("/")[1:]:
            target = target[level]
        return _options(target, document)
    if "anyOf" in schema:
        return [option for part in schema["anyOf"] for option in _options(part, document)]
    return [schema]


def of_samples(path, samples, depth=math.inf):
    entries = {path: {"types": sorted({_TYPES[type(sample)] for sample in samples if sample is not None})}}
    parts = {}
    for sample in samples if depth else ():
        if isinstance(sample, dict):
            for name, value in sample.items():
                parts.setdefault(name, []).append(value)
        elif isinstance(sample, list) and sample:
            parts.setdefault("each", []).extend(sample)
    for name, values in parts.items():
        entries |= of_samples(f"{path}{STEP}{name}", values, depth - 1)
    return entries
