"""Finds out which charger has dialled in, and whether its login is right."""

import base64
import contextlib
import hmac
import ipaddress
from collections.abc import Container, Iterable, Mapping
from urllib.parse import unquote, unquote_plus

Network = ipaddress.IPv4Network | ipaddress.IPv6Network

MAX_LEVELS = 8  # of a path, that an identity with slashes may span
PROXY_HEADERS = ("Forwarded", "X-Forwarded-For", "X-Real-IP")


def identity_in(raw_path: str, known: Container[str]) -> tuple[str, str]:
    """Return the identity at the end of a URL's path, and the way it is spelt there.

    OCPP-J asks for percent-encoding, but some chargers encode a space as a plus sign, and some encode nothing.
    """
    levels = raw_path.rstrip("/").split("/")
    for count in range(1, min(MAX_LEVELS, len(levels)) + 1):
        spelt = "/".join(levels[-count:])
        for identity in (unquote(spelt), spelt, unquote_plus(spelt), unquote(spelt).rpartition("/")[2]):
            if identity in known:
                return identity, spelt
    return unquote(levels[-1]), levels[-1]


def is_trusted(address: str | None, headers: Mapping[str, str], networks: Iterable[Network]) -> bool:
    """Whether a caller is on one of `networks`. Behind a proxy the address is the proxy's, and so proves nothing."""
    try:
        caller = ipaddress.ip_address(address or "")
    except ValueError:
        return False
    caller = getattr(caller, "ipv4_mapped", None) or caller
    return any(caller in network for network in networks) and not any(name in headers for name in PROXY_HEADERS)


def login_refusal(authorization: str, names: Iterable[str], password: str) -> str:
    """Why an Authorization header is refused, or an empty string if it has one of `names` and the password."""
    scheme, _, encoded = authorization.strip().partition(" ")
    if scheme.lower() != "basic":
        return "no password was sent; turn on Basic authentication in the charger"
    try:
        login = base64.b64decode(encoded.strip() + "==")
    except ValueError:
        return "the Authorization header cannot be read"
    # The name and a key of bytes may both hold colons, so the login is not split at the first.
    prefixes = {f"{name}:".encode(encoding, "replace") for name in names for encoding in ("utf-8", "latin-1")}
    given = [login.removeprefix(prefix) for prefix in prefixes if login.startswith(prefix)]
    if not given:
        return "the user name must be the charger's id"
    is_right = any(hmac.compare_digest(each, form) for each in given for form in _forms(password))
    return "" if is_right else "the password is wrong"


def _forms(password: str) -> list[bytes]:
    """Chargers send a hexadecimal key as its text, in either case, or as the bytes that it stands for."""
    forms = [password.encode()]
    with contextlib.suppress(ValueError):
        key = bytes.fromhex(password)
        forms += [password.upper().encode(), key, key.decode("latin-1").encode()]  # the last took the bytes for text
    return forms
