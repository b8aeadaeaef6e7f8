"""Normalises the names of sites and the drivers' cards in an export."""

import hashlib
import unicodedata
from collections import Counter
from collections.abc import Callable, Sequence

from site_studies.importers.column import BLANKS

MAX_TAG = 64


def site_names(cells: Sequence[str], note: Callable[[str], None]) -> dict[str, str]:
    """For each cell, the commonest of the spellings that differ from it only in case, spacing or a full stop."""
    usual: dict[str, str] = {}
    names = {}
    for cell, _ in Counter(cells).most_common():
        key = " ".join(unicodedata.normalize("NFKC", cell).casefold().split()).rstrip(".")
        names[cell] = usual.setdefault(key, " ".join(unicodedata.normalize("NFC", cell).split()))
    if len(names) > len(usual):
        note(f"{len(names) - len(usual)} other spellings of a site's name are taken as that site.")
    return names


def tag_of(cell: str) -> str:
    """Return a driver's card, without a spreadsheet's leading apostrophe.

    A card that is too long keeps its start and ends in a hash, so that it stays distinct.
    """
    tag = "" if cell.lower() in BLANKS else cell.removeprefix("'")
    return (
        tag
        if len(tag) <= MAX_TAG
        else tag[: MAX_TAG - 8] + hashlib.sha256(tag.encode(errors="replace")).hexdigest()[:8]
    )
