"""Sorts and cleans the names and texts that people read."""

import re
from functools import lru_cache


@lru_cache(maxsize=2**16)
def natural_key(name: str) -> tuple[str, str]:
    """A sort key that puts cp-2 before cp-10."""
    return re.sub(r"[0-9]+", lambda digits: digits[0].zfill(24), name.casefold()), name


def printable(text: str) -> str:
    """Replace the line breaks and control characters in a charger's own text, on which a terminal would act."""
    return text if text.isprintable() else "".join(c if c.isprintable() else " " for c in text)
