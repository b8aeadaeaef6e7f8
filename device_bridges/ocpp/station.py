"""State shared by a charger's connectors: settings, profile style, and whether it is online and under control."""

import math

from msgspec import Struct

from aggregator_service.settings.chargers import ChargerConfig, OcppConfig
from device_bridges.memory import Memory
from device_bridges.ocpp.calls import Call, Style
from device_bridges.ocpp.charger_clock import ChargerClock
from device_bridges.ocpp.errand import Errand
from device_bridges.ocpp.frames import Version
from device_bridges.ocpp.quirks import quirks_for

DEFAULT_GRACE_MS = 5000  # time to accept the default profile, before other cars are slowed to make room
LEAST_HEARTBEAT_S = 60
OFFLINE_MS = 10_000  # a shorter disconnection does not affect the plan


class StationState(Struct, omit_defaults=True):
    """What the bridge has learned about a charger, kept in the store."""

    model: str = ""
    connectors: int = 1
    unit: str = ""
    one_period: bool = False
    configured_for: str = ""  # the model and readings for which its meter values were last set
    ever_took_default: bool = False
    default_a: int | None = None  # the default profile's current; None if none was accepted since the boot


class Station:
    def __init__(
        self, config: ChargerConfig, ocpp: OcppConfig, volts: float, speed: int, memory: Memory, state: StationState
    ) -> None:
        self.config, self.ocpp, self.speed, self.memory, self.state = config, ocpp, speed, memory, state
        self.watts_per_a = 1000 / config.amps_per_kw / len(config.phases) if config.amps_per_kw else volts
        self.lease_ms, self.reading_ms = round(ocpp.lease_seconds * 1000), ocpp.reading_seconds * 1000
        self.heartbeat_s = max(LEAST_HEARTBEAT_S, round(ocpp.lease_seconds / 5))
        self.starts_freely = ocpp.tags is None
        self.version: Version = config.version or "1.6"
        self.clock = ChargerClock()
        self.can_trigger = True
        self.default_answer = ""  # the charger's answer, if it refused the default profile
        self.grace_ends_ms = -math.inf
        self.lost_ms: float | None = -math.inf  # when contact was lost; None while the charger is in contact
        self.boots = 0
        self.error = ""  # while the charger reports a fault of its own, on connector 0
        self.errands: list[Errand] = []
        self._dated_s = 0.0
        self.restyle()

    def restyle(self) -> None:
        self.quirks = quirks = quirks_for(self.state.model, self.ocpp.quirks, self.config.quirks)
        self.style = Style(
            version=self.version,
            unit=quirks.unit or self.state.unit or "A",
            profile=quirks.profile or ("duration" if self.state.one_period else "two_periods"),
            stack_level=quirks.stack_level or 0,
            watts_per_a=self.watts_per_a,
        )

    def ask(self, call: Call) -> Errand:
        """Queue a call. It is done without a status if the charger is not connected, or does not answer."""
        self.errands.append(errand := Errand(call))
        return errand

    def save(self) -> None:
        self.memory.store.put("charger", self.config.id, self.state)

    def watts(self, amps: float, phases: int = 0) -> int:
        """Rounded down, so that whole amperes can fill a fuse where one ampere is no whole number of watts."""
        return math.floor(amps * (phases or len(self.config.phases)) * self.watts_per_a + 1e-6)

    def chargers_date_s(self, now_ms: int) -> float:
        return self.memory.clock.date_s(now_ms) - self.clock.behind_s

    @property
    def basis(self) -> object:
        """A value that changes when every profile must be resent: at a boot, a change of style, or a clock step."""
        if abs((dated_s := self.chargers_date_s(0)) - self._dated_s) > 3:
            self._dated_s = dated_s
        return self.boots, self.style, self._dated_s

    def is_unsettled(self, now_ms: int) -> bool:
        """Whether a grace period is running, after which the charger may count as uncontrolled or offline."""
        return now_ms < self.grace_ends_ms or (self.lost_ms is not None and not self.is_offline(now_ms))

    @property
    def default_refusal(self) -> str:
        return f" ({self.default_answer})" if self.default_answer else ""

    def is_uncontrolled(self, now_ms: int) -> bool:
        return self.state.default_a is None and now_ms >= self.grace_ends_ms

    def is_offline(self, now_ms: int) -> bool:
        return self.lost_ms is not None and now_ms - self.lost_ms >= OFFLINE_MS

    def triggered(self, status: str | None, _now_ms: int) -> None:
        self.can_trigger = status in ("Accepted", "Rejected", None)
