"""State shared by a charger's connectors: settings, profile style, and whether it is online and under control."""

import math
from functools import partial

from msgspec import Struct

from aggregator_service.settings.chargers import ChargerConfig, OcppConfig
from device_bridges.memory import Memory
from device_bridges.ocpp import calls
from device_bridges.ocpp.backoff import Backoff
from device_bridges.ocpp.calls import Call, Exchange, Style
from device_bridges.ocpp.charger_clock import ChargerClock
from device_bridges.ocpp.errand import Errand
from device_bridges.ocpp.frames import Version
from device_bridges.ocpp.quirks import quirks_for

ASK_MS = 2500  # between requests for a meter reading, while one is urgently needed
DEFAULT_GRACE_MS = 5000  # time to accept the default profile, before other cars are slowed to make room
LEAST_HEARTBEAT_S = 60
OFFLINE_MS = 10_000  # a shorter disconnection does not affect the plan
TRIGGER_RETRY_MS = 20_000  # after a request that went unanswered, which has held up all other calls
LONGEST_TRIGGER_RETRY_MS = 1_800_000
# What a lease may do without, for a charger that refuses it. `StationState.lease_form` is a sum of these.
NO_PHASES, ONE_PERIOD, LEVEL_ZERO = 1, 2, 4


class StationState(Struct, omit_defaults=True):
    """What the bridge has learned about a charger, kept in the store."""

    model: str = ""
    connectors: int = 1
    unit: str = ""
    one_period: bool = False
    top_level: int | None = None  # the highest stack level, if the charger has said
    stack_level: int = 0
    omits_phases: bool = False
    default_on_each: bool = False  # it takes a default profile for each connector, and none for all together
    lease_form: int = 0
    ever_took_lease: bool = False
    configured_for: str = ""  # the model and readings for which its meter values were last set
    ever_took_default: bool = False
    owes_clearing: bool = False  # an earlier controller's default profiles may still be there
    default_a: int | None = None  # the default profile's current; None if none was accepted since the boot
    refuses_default: bool = False
    has_whole_limit: bool = False  # a lease may be in force for the whole charger, and not for one transaction
    loses_limits_offline: bool = False


class Station:
    def __init__(
        self, config: ChargerConfig, ocpp: OcppConfig, volts: float, speed: int, memory: Memory, state: StationState
    ) -> None:
        self.config, self.ocpp, self.speed, self.memory, self.state = config, ocpp, speed, memory, state
        self.watts_per_a = 1000 / config.amps_per_kw / len(config.phases) if config.amps_per_kw else volts
        self.lease_ms, self.reading_ms = round(ocpp.lease_seconds * 1000), ocpp.reading_seconds * 1000
        self.patience_ms = 4 * self.reading_ms + ASK_MS  # how long a reading holds
        self.heartbeat_s = max(LEAST_HEARTBEAT_S, round(ocpp.lease_seconds / 5))
        self.poll_ms = 2000 * self.heartbeat_s  # between requests for the status of a connector that is not charging
        self.starts_freely = ocpp.tags is None
        self.version: Version = config.version or "1.6"
        self.clock = ChargerClock()
        self.default_answer = ""  # the charger's answer, if it refused the default profile
        self.default_failures = 0  # in a row
        self.suspects_other_defaults: bool | None = None  # False once they have been cleared, until the next boot
        self.grace_ends_ms = self.connected_ms = self.card_refused_ms = -math.inf
        self.lost_ms: float | None = -math.inf  # when contact was lost; None while the charger is in contact
        self.boots = 0
        self.has_booted = False  # on this connection
        self.error = ""  # while the charger reports a fault of its own, and not of one connector
        self.whole_wishes: dict[int, tuple[int, int]] = {}  # by connector under a whole limit: its current and end
        self.errands: list[Errand] = []
        self.trigger_retry = Backoff(TRIGGER_RETRY_MS, LONGEST_TRIGGER_RETRY_MS)
        self._untriggerable: tuple[str, ...] = ()
        self._dated_s = 0.0
        self.restyle()

    def restyle(self) -> None:
        state = self.state
        self.quirks = quirks = quirks_for(state.model, self.ocpp.quirks, self.config.quirks)
        has_one_period = state.one_period or state.lease_form & ONE_PERIOD
        level = 0 if state.lease_form & LEVEL_ZERO else state.stack_level
        self.style = Style(
            version=self.version,
            unit=quirks.unit or state.unit or "A",
            profile=quirks.profile or ("duration" if has_one_period else "two_periods"),
            stack_level=level if quirks.stack_level is None else quirks.stack_level,
            names_phases=not (state.omits_phases or state.lease_form & NO_PHASES),
            watts_per_a=self.watts_per_a,
        )

    def connected(self, version: Version, now_ms: int) -> None:
        self.version, self.lost_ms, self.connected_ms, self.has_booted = version, None, now_ms, False
        self._untriggerable = ()
        self.trigger_retry.reset()
        self.restyle()

    def booted(self, model: str, now_ms: int) -> None:
        state = self.state
        if state.default_a is not None or not state.model:
            self.grace_ends_ms = now_ms + DEFAULT_GRACE_MS
        state.model, state.default_a, self.boots, self.has_booted = model, None, self.boots + 1, True
        self.error, self.suspects_other_defaults = "", None
        self.restyle()
        self.save()

    def ask(self, call: Call) -> Errand:
        """Queue a call. It is done without a status if the charger is not connected, or does not answer."""
        self.errands.append(errand := Errand(call))
        return errand

    def save(self) -> None:
        self.memory.store.put("charger", self.config.id, self.state)

    def watts(self, amps: float, phases: int) -> int:
        """Rounded down, so that whole amperes can fill a fuse where one ampere is no whole number of watts."""
        return math.floor(amps * phases * self.watts_per_a + 1e-6)

    def chargers_date_s(self, now_ms: int) -> float:
        return self.memory.clock.date_s(now_ms) - self.clock.behind_s

    @property
    def basis(self) -> object:
        """A value that changes when every profile must be resent: at a boot, a change of style, or a clock step."""
        if abs((dated_s := self.chargers_date_s(0)) - self._dated_s) > 3:
            self._dated_s = dated_s
        return self.boots, self.style, self._dated_s

    @property
    def is_switched(self) -> bool:
        """Whether the charger takes no limits, so that its cars can only be started and stopped."""
        return self.state.refuses_default or self.style.profile == "none"

    @property
    def loses_limits_offline(self) -> bool:
        known = self.quirks.unlimited_offline
        return self.state.loses_limits_offline if known is None else known

    def has_default(self, now_ms: int) -> bool:
        """Whether the default profile is in force, or the charger still has time to accept it."""
        return (self.state.default_a is not None or now_ms < self.grace_ends_ms) and not self.is_switched

    def is_unsettled(self, now_ms: int) -> bool:
        """Whether a grace period is running, after which the charger may count as uncontrolled or offline."""
        is_awaited = self.state.default_a is None and now_ms < self.grace_ends_ms
        return is_awaited or (self.lost_ms is not None and not self.is_offline(now_ms))

    def is_offline(self, now_ms: int) -> bool:
        return self.lost_ms is not None and now_ms - self.lost_ms >= OFFLINE_MS

    def learn_that_it_loses_limits(self) -> None:
        self.state.loses_limits_offline = True
        self.save()

    def suspect_other_defaults(self) -> None:
        if self.suspects_other_defaults is None:
            self.suspects_other_defaults = True

    def lease_taken(self) -> None:
        if not self.state.ever_took_lease:
            self.state.ever_took_lease = True
            self.save()

    def try_other_lease_form(self) -> None:
        """Go on to the next form that makes a difference, unless the charger has taken a lease in the present one."""
        state, before = self.state, self.style
        for _ in range(0 if state.ever_took_lease or self.is_switched else 2 * LEVEL_ZERO):
            state.lease_form = (state.lease_form + (NO_PHASES if before.unit == "W" else ONE_PERIOD)) % (2 * LEVEL_ZERO)
            self.restyle()
            if self.style != before:
                self.save()
                return

    def whole_limit_cleared(self, status: str | None, _now_ms: int) -> None:
        if status is not None:
            self.state.has_whole_limit = False
            self.whole_wishes.clear()
            self.save()

    def can_trigger(self, message: str) -> bool:
        return message not in self._untriggerable

    def trigger(self, message: str, connector: int, plug: int = 0) -> Exchange | None:
        """A request for a message, unless the charger has said that it cannot send that on request."""
        if message == "TransactionEvent" and (self.version == "1.6" or not self.can_trigger(message)):
            message = "MeterValues"
        call = calls.trigger(self.version, message, connector, plug)
        return (call, partial(self._triggered, message)) if self.can_trigger(message) else None

    def _triggered(self, message: str, status: str | None, now_ms: int) -> None:
        if status is None:
            self.trigger_retry.tried(now_ms)
            return
        self.trigger_retry.reset()
        if status not in ("Accepted", "Rejected"):
            self._untriggerable += (message,)
