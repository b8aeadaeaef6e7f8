"""Where a broker is, and how to log in to it."""

import ipaddress
from dataclasses import dataclass, field
from pathlib import Path
from urllib.parse import unquote, urlsplit

from aggregator_service.errors import InputError

_PORTS = {"mqtt": 1883, "mqtts": 8883}


@dataclass(frozen=True)
class BrokerAddress:
    host: str
    port: int
    tls: bool = False
    username: str | None = None
    password: str | None = field(default=None, repr=False)
    ca: Path | None = None  # None trusts the system's authorities

    def __str__(self) -> str:
        """The URL without the login, so that it can be logged."""
        host = f"[{self.host}]" if ":" in self.host else self.host
        return f"{'mqtts' if self.tls else 'mqtt'}://{host}:{self.port}"


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


def parse_url(url: str, place: str, ca: Path | None = None) -> BrokerAddress:
    try:
        parts = urlsplit(url.strip())
        if parts.scheme in _PORTS and parts.hostname and parts.path in ("", "/") and parts.port != 0:
            username, password = (None if text is None else unquote(text) for text in (parts.username, parts.password))
            port = parts.port or _PORTS[parts.scheme]
            return BrokerAddress(parts.hostname, port, parts.scheme == "mqtts", username, password, ca)
    except ValueError:
        pass
    raise InputError(f"{place}: expected a URL like mqtt://127.0.0.1:1883 or mqtts://host:8883")
