"""Where the dashboard listens, and where Home Assistant is."""

from typing import Annotated
from urllib.parse import urlsplit

from msgspec import Meta, Struct

from aggregator_service.errors import InputError
from aggregator_service.mqtt.broker_address import BrokerAddress
from aggregator_service.settings.foreign_topics import other_broker


class DashboardConfig(Struct, frozen=True):
    host: str = "127.0.0.1"
    port: Annotated[int, Meta(ge=1, le=65_535)] = 8080
    plaintext: bool = False
    certificate: str | None = None  # the broker's, if not given
    key: str | None = None
    url: Annotated[str, Meta(max_length=200)] = ""  # the address at which drivers' phones reach the dashboard

    def __post_init__(self) -> None:
        try:
            url = urlsplit(self.url)
            is_fit = url.scheme in ("http", "https") and url.hostname and not (url.query or url.fragment)
        except ValueError:
            is_fit = False
        if self.url and not is_fit:
            raise InputError(f"url: expected an address such as https://charge.example, got {self.url!r}")


class HomeAssistantConfig(Struct, frozen=True):
    broker: str | None = None  # Gridhop's own, if not given
    ca: str | None = None
    allow_plaintext: bool = False

    def __post_init__(self) -> None:
        self.address()

    def __repr__(self) -> str:
        """Without the password."""
        return f"HomeAssistantConfig({self.address()})"

    def address(self) -> BrokerAddress | None:
        return other_broker(self.broker, self.ca, allow_plaintext=self.allow_plaintext)
