"""What a later surface may not do to an earlier one.

A surface maps a path, such as `simulate > --policy`, to facts. A fact must stay as it is, unless it has a rule here.
"""

import math

STEP = " > "


def _covers(old, new):
    return set(old) <= set(new)


# For each fact: its value where a surface leaves it out, and a test of whether a change is harmless.
_RULES = {
    "required": (False, lambda old, new: old or not new),
    "least": (-math.inf, lambda old, new: new <= old),
    "most": (math.inf, lambda old, new: new >= old),
    "shortest": (0, lambda old, new: new <= old),
    "longest": (math.inf, lambda old, new: new >= old),
    "choices": (None, lambda old, new: new is None or (old is not None and _covers(old, new))),
    "types": ([], lambda old, new: _covers(old, [*new, "integer"] if "number" in new else new)),
    "includes": ([], _covers),
}


def breaks(released, today):
    """Each way in which a program written against `released` could fail, in words."""
    found = []
    for path, old in released.items():
        if path not in today:
            found.append(f"{path}: is gone")
            continue
        for fact in sorted(old.keys() | (today[path].keys() & _RULES.keys())):
            unstated, is_harmless = _RULES.get(fact, ("not stated", lambda old, new: old == new))
            was, now = old.get(fact, unstated), today[path].get(fact, unstated)
            if not is_harmless(was, now):
                found.append(f"{path}: {fact} was {was!r}, is {now!r}")
    for path, new in today.items():
        if path not in released and new.get("required") and path.rpartition(STEP)[0] in released:
            found.append(f"{path}: is new and required")
    return found
