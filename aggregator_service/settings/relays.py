"""How Shelly and Tasmota relays are configured."""

from typing import Annotated, Literal

from msgspec import Meta, Struct

from aggregator_service.circuits.tree import AmpsPerKw, check_phases
from aggregator_service.errors import InputError
from aggregator_service.mqtt.broker_address import BrokerAddress
from aggregator_service.protocol.messages import Id
from aggregator_service.settings.foreign_topics import check_topic, other_broker

Seconds = Annotated[float, Meta(ge=0, le=86_400)]


class RelayConfig(Struct, frozen=True):
    id: Id
    site: Id
    kind: Literal["shelly", "tasmota"]
    topic: Annotated[str, Meta(max_length=200)]  # a Shelly's prefix, or a Tasmota's topic
    kw: Annotated[float, Meta(ge=0.001, le=1e6)]  # the power of the relay's load
    channel: Annotated[int, Meta(ge=1, le=8)] = 1
    circuit: str | None = None
    phases: tuple[int, ...] | None = None
    amps_per_kw: AmpsPerKw | None = None
    name: Annotated[str, Meta(max_length=80)] = ""
    lease_seconds: Annotated[float, Meta(ge=3, le=3600)] = 180
    min_on_seconds: Seconds = 0
    min_off_seconds: Seconds = 0
    broker: str | None = None
    ca: str | None = None
    allow_plaintext: bool = False

    def __post_init__(self) -> None:
        check_topic("topic", self.topic)
        if self.phases is not None:
            check_phases(self.phases)
        if self.address() is None and (" " in self.topic or self.topic.partition("/")[0] == "gridhop"):
            raise InputError(
                f"topic: on Gridhop's broker, expected a topic without spaces and outside gridhop/, got {self.topic!r}"
            )

    def __repr__(self) -> str:
        return f"RelayConfig({self.id})"  # the URL may hold a password

    def address(self) -> BrokerAddress | None:
        """None for Gridhop's own broker."""
        return other_broker(self.broker, self.ca, allow_plaintext=self.allow_plaintext)

    @property
    def source(self) -> str:
        """The name under which the bridge calls a Shelly, which answers on a topic of that name."""
        return f"gridhop-{self.id}"

    def topics_in(self) -> list[str]:
        """What the relay subscribes to."""
        return [f"{self.topic}/#"] if self.kind == "shelly" else [f"cmnd/{self.topic}/#"]

    def topics_out(self) -> list[str]:
        if self.kind == "shelly":
            return [f"{self.source}/rpc", *(f"{self.topic}/{name}" for name in ("online", "events/#", "status/#"))]
        return [f"stat/{self.topic}/#", f"tele/{self.topic}/#"]
