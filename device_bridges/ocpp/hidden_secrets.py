"""Hides passwords, keys and PINs in an OCPP frame, so that the frame can go into a bug report."""

import re
from typing import Any

import msgspec

HIDDEN = "(hidden)"

_SECRET = r"pass(?:w|phrase|code|(?![a-z]))|pwd|secret|credential|psk|(?<!id)token|\wkey|pin(?:code|(?![a-z]))"
_SECRET_NAME = re.compile(_SECRET, re.IGNORECASE)
_LIST_OF_SETTINGS = ("configurationKey", "unknownKey")
_VALUE_FIELDS = ("value", "attributeValue", "actualValue", "variableAttribute", "idToken", "data")
_QUOTED = r'\\"(?:[^\\]|\\[^"])*(?:\\")?|"(?:[^"\\]|\\.)*"?|\'[^\']*\'?'
_ASSIGNMENT = re.compile(
    rf"""((?:{_SECRET}|value|idToken)\w{{0,20}}\\?["']?\s{{0,9}}[:=]\s{{0,9}})(?![\[{{\s])(?:{_QUOTED}|[^\s,;&"]+)""",
    re.IGNORECASE,
)
_URL = re.compile(r"""(:\\?/\\?/)([^\s"]+)""")
_AUTHORIZATION = re.compile(r"\b(Basic|Bearer) [\w+/.=-]{8,}")


def hide_secrets(frame: str, password: str = "") -> str:
    """The frame without its secrets. A frame that has none is returned letter for letter."""
    if password:
        frame = re.sub(f"{re.escape(password)}|{password.encode().hex()}", HIDDEN, frame, flags=re.IGNORECASE)
    try:
        value = msgspec.json.decode(frame)
        shown = _hide(value)
        return frame if shown == value else msgspec.json.encode(shown).decode()
    except (msgspec.DecodeError, RecursionError, UnicodeError):
        return _hide_in_text(frame)


def _hide(value: Any) -> Any:
    if isinstance(value, str):
        return _hide_in_text(value)
    if isinstance(value, list):
        return [_hide(item) for item in value]
    if not isinstance(value, dict):
        return value
    fields = _VALUE_FIELDS if _is_secret_setting(value) else ("key",) * ("password" in value)  # as in a VPN's login
    return {name: _blank(item) if name in fields or _is_secret(name) else _hide(item) for name, item in value.items()}


def _is_secret(name: object) -> bool:
    return isinstance(name, str) and name not in _LIST_OF_SETTINGS and bool(_SECRET_NAME.search(name))


def _is_secret_setting(record: dict[str, Any]) -> bool:
    """Whether a record's value is a secret: a setting of OCPP 1.6, a variable of 2.0.1, a maker's message or a PIN."""
    variable = record.get("variable")
    names = [record.get("key"), record.get("name"), record.get("messageId")]
    names += variable.values() if isinstance(variable, dict) else [variable]
    return any(map(_is_secret, names)) or record.get("type") == "KeyCode"


def _blank(value: Any) -> Any:
    return value if value in ("", None) or isinstance(value, bool) else HIDDEN


def _hide_in_text(text: str) -> str:
    """Text that is not JSON cannot be trusted to keep a name beside its value, so one secret name hides every value."""
    text = _AUTHORIZATION.sub(rf"\1 {HIDDEN}", _URL.sub(_hide_in_url, text))
    if "KeyCode" in text or _SECRET_NAME.search(text):
        return _ASSIGNMENT.sub(rf'\1"{HIDDEN}"', text)
    return text


def _hide_in_url(url: re.Match[str]) -> str:
    """Hide a URL's login and its query, which may hold a token under any name."""
    login, _, rest = url[2].rpartition("@")
    place, _, query = rest.partition("?")
    return url[1] + f"{HIDDEN}@" * bool(login) + place + f"?{HIDDEN}" * bool(query)
