"""The two kinds of failure that a person is told about without a traceback."""

import difflib
from collections.abc import Iterable


class InputError(ValueError):
    """A file, flag or setting is wrong. The message names the place and the cause; the command exits 2."""


class RunError(RuntimeError):
    """The input is fine but the work cannot go on (no broker, a full disk). The command exits 1."""


def suggest(word: str, known: Iterable[str]) -> str:
    """Return the hint that ends an error message about an unknown word: the closest of `known`, or a list."""
    choices = sorted(known)
    if nearest := nearest_word(word, choices):
        return f"; did you mean {nearest!r}?"
    return f"; expected one of {', '.join(choices[:20])}" if choices else ""


def nearest_word(word: str, known: list[str]) -> str | None:
    word = word.strip().lower()
    close = difflib.get_close_matches(word, known, n=1, cutoff=0.7)
    return next(iter(close or [key for key in known if key.startswith(word + "_")]), None)
