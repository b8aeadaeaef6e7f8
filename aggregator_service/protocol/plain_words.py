"""Rewrites msgspec's validation errors in plain words, for the author of the message or file."""

import re

import msgspec

from aggregator_service.protocol.ids import ID_PATTERN, ID_RULE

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


def explain(error: msgspec.DecodeError) -> str:
    """The error as `place: cause`."""
    cause, _, place = str(error).partition(" - at `$")
    for term, plain in _PLAIN_WORDS.items():
        cause = cause.replace(term, plain)
    place = place.strip(".`")
    if not place:
        return cause
    # An error from a record's `__post_init__` starts with the name of the faulty field.
    return f"{place}.{cause}" if re.match(r"[\w\[\].-]+: ", cause) else f"{place}: {cause}"
