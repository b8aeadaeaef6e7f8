"""How a meter is configured."""

from typing import Annotated, Any, Literal

from msgspec import Meta, Struct
from msgspec.structs import asdict

from aggregator_service.circuits.tree import PHASES, Amperes, check_phases
from aggregator_service.errors import InputError
from aggregator_service.mqtt.broker_address import BrokerAddress
from aggregator_service.settings.foreign_topics import check_topic, other_broker
from aggregator_service.settings.meter_layout import Layout, Poll, kind_named, lay_out
from aggregator_service.settings.modbus import check_point, parse_host, parse_register

Seconds = Annotated[float, Meta(ge=0, le=600)]
Places = str | tuple[str, ...]

_DEFAULTS = {"unit": "W", "lag_seconds": 10, "poll_seconds": 5, "modbus_unit": 1}
_MQTT_KEYS = ("topic", "messages", "alive", "poll", "broker")
_MODBUS_KEYS = ("registers", "modbus_unit", "sunspec_meter")


class MeterTraits(Struct, frozen=True, kw_only=True):
    """What the estimate of other load needs to know of a meter."""

    includes_devices: bool
    per_phase: bool  # the meter gives each phase, and not only their sum
    lag_ms: int  # the greatest age of a reading when it arrives
    period_ms: int  # the longest time between readings or, with `changes_only`, from a change to its reading
    max_age_ms: int  # how long the meter may be silent before the worst case applies
    noise_w: float | None  # the largest error of a reading, if known
    changes_only: bool


class BatterySettings(Struct, frozen=True):
    """Where to read the power of a battery that lies behind a meter. Positive power is discharge."""

    topic: Annotated[str, Meta(max_length=256)] = ""  # on the meter's broker; empty for the meter's own messages
    field: str = ""  # a dotted path into JSON, or a register of the meter's Modbus device
    unit: Literal["W", "kW"] = "W"
    invert: bool = False  # positive power is charging
    max_age_seconds: Annotated[float, Meta(ge=1, le=86_400)] = 300

    def __post_init__(self) -> None:
        if not (self.topic or self.field):
            raise InputError("topic: set the battery's `topic`, or its `field` in the meter's own messages")


class MeterSettings(Struct, frozen=True):
    """One meter's entry in the configuration; docs/meters.md has the keys.

    A key that is None takes the default of the meter's kind, and `value` returns what applies.
    """

    topic: Annotated[str, Meta(max_length=256)] = ""
    worst_case_kw: Annotated[float, Meta(gt=0, le=1e6)] | None = None  # the other load while the meter is silent
    field: str = ""  # a dotted path into JSON; empty for a plain number
    unit: Literal["W", "kW"] | None = None
    includes_devices: bool | None = None
    max_age_seconds: Annotated[float, Meta(ge=1, le=86_400)] | None = None
    circuit: str | None = None  # the circuit that the meter measures; None for the whole supply
    phases: tuple[int, ...] = PHASES  # the site's phases, in the order of the meter's own
    balanced: bool = False  # for a meter that gives only a sum: the other load is even over its phases
    worst_case_a: Amperes | None = None  # on each phase
    power: Places | None = None  # where each phase's power is
    lag_seconds: Seconds | None = None
    period_seconds: Seconds | None = None
    changes_only: bool | None = None
    noise_w: Annotated[float, Meta(ge=0, le=1e6)] | None = None
    kind: str | None = None
    export: Places | None = None
    current: Places | None = None
    total: str | None = None  # like `field`, but it may name a topic
    total_export: str | None = None
    invert: bool | tuple[int, ...] | None = None
    messages: Places | None = None  # the topics in which a path without a topic is looked up
    alive: Places | None = None
    poll: tuple[Poll, ...] | None = None
    poll_seconds: Annotated[float, Meta(ge=0.1, le=600)] | None = None
    broker: str | None = None
    ca: str | None = None
    allow_plaintext: bool = False
    modbus: str | None = None
    modbus_unit: Annotated[int, Meta(ge=0, le=255)] | None = None
    registers: Literal["sunspec", "input", "holding"] | None = None
    sunspec_meter: Annotated[int, Meta(ge=1, le=100)] | None = None  # which meter, if the device has several
    battery: BatterySettings | None = None

    def __post_init__(self) -> None:
        check_phases(self.phases)
        kind_named(self.kind)
        if self.worst_case_kw is None and self.worst_case_a is None:
            raise InputError("worst_case_kw: set this key or worst_case_a to the other load while the meter is silent")
        if self.modbus is None:
            self._check_mqtt()
        else:
            self._check_modbus(self.modbus)
        self.address()

    def __repr__(self) -> str:
        """Without the broker's URL, which may hold a password."""
        return f"MeterSettings({self.name}, {self.topic or self.modbus})"

    @property
    def name(self) -> str:
        """The name shown to people: that of the meter's circuit, since each circuit has at most one meter."""
        return self.circuit or "main"

    @property
    def is_on_own_broker(self) -> bool:
        """Whether the meter's topics are on the site's broker. A Modbus meter has none but its battery's."""
        return self.broker is None

    @property
    def source(self) -> str:
        """A text that identifies the meter and contains no login."""
        if self.modbus:
            return f"{self.modbus} unit {self.value('modbus_unit')}"
        return f"{self.topic} at {self.address()}" if self.broker else self.topic

    def value(self, key: str) -> Any:
        own = getattr(self, key)
        return kind_named(self.kind).get(key, _DEFAULTS.get(key)) if own is None else own

    def address(self) -> BrokerAddress | None:
        return other_broker(self.broker, self.ca, allow_plaintext=self.allow_plaintext)

    def layout(self) -> Layout:
        return lay_out({key: own for key, own in asdict(self).items() if own is not None}, kind_named(self.kind))

    def traits(self) -> MeterTraits:
        period_s = self.value("period_seconds")
        if period_s is None:
            period_s = self.value("poll_seconds") if self.modbus or self.value("poll") else 10
        max_age_s = self.max_age_seconds or (900 if self.changes_only else 60)
        if self.kind and not self.max_age_seconds:
            polled_s = self.value("poll_seconds") if self.value("poll") else 0
            max_age_s = max(self.value("max_age_seconds"), 3 * period_s, 3 * polled_s)
        return MeterTraits(
            changes_only=bool(self.value("changes_only")),
            includes_devices=self.kind is not None if self.includes_devices is None else self.includes_devices,
            per_phase=self.layout().per_phase,
            lag_ms=round(1000 * self.value("lag_seconds")),
            period_ms=round(1000 * period_s),
            max_age_ms=round(1000 * max_age_s),
            noise_w=self.value("noise_w"),
        )

    def _check_mqtt(self) -> None:
        if key := next((key for key in _MODBUS_KEYS if self.value(key) != _DEFAULTS.get(key)), None):
            needy = self.kind if getattr(self, key) is None else key
            raise InputError(f'modbus: {needy} needs the meter\'s address, like "meter.local:502"')
        if not self.topic:
            raise InputError("topic: set either `topic` or `modbus`")
        check_topic("topic", self.topic)
        if not all(place.topic for places in self.layout().places.values() for place in places):
            raise InputError("messages: expected at least one topic")

    def _check_modbus(self, host: str) -> None:
        parse_host(host)
        if not (registers := self.value("registers")):
            raise InputError('registers: set this key, or a kind that is read over Modbus, such as "sunspec"')
        if key := next((key for key in _MQTT_KEYS if self.value(key)), None):
            raise InputError(f"{key}: cannot be set together with `modbus`")
        for places in self.layout().places.values():
            for place in places:
                (check_point if registers == "sunspec" else parse_register)(place.topic or place.path)
        if self.battery and not self.battery.topic:
            if registers == "sunspec":
                raise InputError("battery.topic: beside a SunSpec meter, a battery is read from an MQTT topic")
            parse_register(self.battery.field)


class CapSignal(Struct, frozen=True):
    """A cap that comes from outside on a topic, such as a grid operator's dimming."""

    topic: Annotated[str, Meta(max_length=256)]
    silent_kw: Annotated[float, Meta(ge=0, le=1e6)]  # the cap while the signal is silent
    field: str = ""
    unit: Literal["W", "kW"] = "W"
    dimmed_kw: Annotated[float, Meta(ge=0, le=1e6)] | None = None  # for an on/off signal: the cap while it is on
    devices_only: bool = False  # the cap applies to the devices alone, without the other load
    max_age_seconds: Annotated[float, Meta(ge=1, le=31 * 86_400)] = 300
    broker: str | None = None
    ca: str | None = None
    allow_plaintext: bool = False

    def __post_init__(self) -> None:
        check_topic("topic", self.topic)
        self.address()

    def __repr__(self) -> str:
        """Without the broker's URL, which may hold a password."""
        return f"CapSignal({self.topic})"

    def address(self) -> BrokerAddress | None:
        return other_broker(self.broker, self.ca, allow_plaintext=self.allow_plaintext)
