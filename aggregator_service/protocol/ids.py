"""The rule for ids, which must be usable as one level of an MQTT topic."""

import hashlib

from aggregator_service.protocol.accounts import card_of

ID_PATTERN = r"^[A-Za-z0-9_-]{1,48}\Z"
ID_RULE = "1 to 48 letters, digits, '-' or '_'"


def guest_id(tag: str) -> str:
    """Return the device id under which room is reserved for a driver whose charger is not known yet."""
    return f"tag-{hashlib.sha256(card_of(tag).encode(errors='replace')).hexdigest()[:16]}"
