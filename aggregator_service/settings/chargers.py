"""How OCPP chargers are configured."""

import ipaddress
from typing import Annotated, Literal

from msgspec import Meta, Struct, field

from aggregator_service.circuits.tree import PHASES, AmpsPerKw, check_phases
from aggregator_service.errors import InputError
from aggregator_service.mqtt.broker_address import is_loopback
from aggregator_service.protocol.messages import Id

MAX_CONNECTORS = 8
MAX_CHARGERS = 5000
MAX_IDENTITY = 100

Text = Annotated[str, Meta(min_length=1, max_length=64)]


class Quirks(Struct, frozen=True, kw_only=True):
    """Workarounds for a charger model. None leaves a setting as it is."""

    model: str = ""  # a pattern such as "Huawei*", matched to "vendor model firmware"; empty in a charger's own entry
    unit: Literal["A", "W"] | None = None
    profile: Literal["two_periods", "duration", "relative", "none"] | None = None
    stack_level: Annotated[int, Meta(ge=0, le=1000)] | None = None
    measurands: Annotated[tuple[Text, ...], Meta(max_length=12)] | None = None  # empty keeps the charger's own
    unlimited_offline: bool | None = None  # the charger may lose its limit while it is disconnected


class OcppConfig(Struct, frozen=True):
    listen: str = "127.0.0.1:9000"
    certificate: str | None = None  # the broker's, if not given
    key: str | None = None
    allow_plaintext: bool = False
    lease_seconds: Annotated[float, Meta(ge=5, le=3600)] = 300
    reading_seconds: Annotated[int, Meta(ge=1, le=300)] = 10
    tags: tuple[Text, ...] | None = None  # None accepts any card, and starts charges without one
    quirks: tuple[Quirks, ...] = ()
    trusted_networks: tuple[Text, ...] = ()  # from where a charger with `password = false` needs no password

    def __post_init__(self) -> None:
        self.address()
        self.networks()
        for index, quirks in enumerate(self.quirks):
            if not quirks.model:
                raise InputError(f'quirks[{index}].model: say which chargers these are for, such as "Huawei*"')

    def address(self) -> tuple[str, int]:
        host, _, port = self.listen.strip().rpartition(":")
        if not (host and port.isascii() and port.isdigit() and 0 < int(port[:6]) < 65_536):
            raise InputError(f'listen: expected HOST:PORT, such as "0.0.0.0:9000", got {self.listen!r}')
        return host.strip("[]"), int(port)

    def networks(self) -> list[ipaddress.IPv4Network | ipaddress.IPv6Network]:
        networks = []
        for index, text in enumerate(self.trusted_networks):
            try:
                networks.append(ipaddress.ip_network(text.strip(), strict=False))
            except ValueError:
                example = 'an address or a network, such as "192.168.1.0/24"'
                raise InputError(f"trusted_networks[{index}]: expected {example}, got {text!r}") from None
            if networks[-1].prefixlen == 0:
                raise InputError(f"trusted_networks[{index}]: {text} is the whole internet; name the chargers' network")
        return networks

    @property
    def needs_tls(self) -> bool:
        return bool(self.certificate) or not (self.allow_plaintext or is_loopback(self.address()[0]))


class ConnectorConfig(Struct, frozen=True):
    """How one connector is wired. None means as its charger is."""

    phases: tuple[int, ...] | None = None
    circuit: str | None = None

    def __post_init__(self) -> None:
        if self.phases is not None:
            check_phases(self.phases)


class ChargerConfig(Struct, frozen=True):
    id: Id
    site: Id
    max_a: Annotated[float, Meta(ge=1, le=1000)]  # of each connector
    phases: tuple[int, ...] = PHASES  # the site's phases, in the order of the charger's terminals
    circuit: str | None = None
    amps_per_kw: AmpsPerKw | None = None
    min_a: Annotated[int, Meta(ge=1, le=1000)] = 6
    safe_a: Annotated[int, Meta(ge=0, le=1000)] = 0
    min_off_seconds: Annotated[float, Meta(ge=0, le=86_400)] = 30
    name: Annotated[str, Meta(max_length=70)] = ""
    identity: str | None = None  # OCPP identity, if not the id
    version: Literal["1.6", "2.0.1"] | None = None
    quirks: Quirks = field(default_factory=Quirks)
    step_a: Annotated[int, Meta(ge=1, le=1000)] = 1  # between the currents that the charger can offer, from min_a
    connectors: Annotated[tuple[ConnectorConfig, ...], Meta(max_length=MAX_CONNECTORS)] = ()
    shared_a: Annotated[float, Meta(ge=1, le=10_000)] | None = None  # of all connectors together, on each phase
    password: bool = True  # False lets the charger in without a password, from `ocpp.trusted_networks`
    password_digits: Annotated[int, Meta(ge=16, le=40, multiple_of=2)] | None = None  # None keeps an existing password

    def __post_init__(self) -> None:
        check_phases(self.phases)
        if len(self.id) > 45:
            raise InputError("id: a charger's id has at most 45 characters; put a longer one in `identity`")
        if self.min_a > self.max_a:
            raise InputError(f"max_a: {self.max_a:g} is below min_a, {self.min_a}")
        if self.safe_a and not self.min_a <= self.safe_a <= self.max_a:
            raise InputError(f"safe_a: expected 0, or from {self.min_a} to {self.max_a:g}")
        if self.identity is not None and not (0 < len(self.identity) <= MAX_IDENTITY and self.identity.isprintable()):
            raise InputError(f"identity: expected 1 to {MAX_IDENTITY} printable characters, got {self.identity!r:.110}")
        if self.shared_a is not None and self.shared_a < self.min_a:
            raise InputError(f"shared_a: {self.shared_a:g} is below min_a, {self.min_a}, so no car could charge")

    def phases_of(self, connector: int) -> tuple[int, ...]:
        """The site's phases on the terminals of a connector, counted from 1."""
        return self._connector(connector).phases or self.phases

    def circuit_of(self, connector: int) -> str | None:
        return self._connector(connector).circuit or self.circuit

    def device(self, connector: int) -> str:
        """The id of a connector, counted from 1."""
        return self.id if connector == 1 else f"{self.id}-c{connector}"

    def devices(self) -> list[str]:
        """Return the device ids of all the connectors that the charger could have."""
        return [self.device(connector) for connector in range(1, MAX_CONNECTORS + 1)]

    def _connector(self, number: int) -> ConnectorConfig:
        return self.connectors[number - 1] if 0 < number <= len(self.connectors) else ConnectorConfig()
