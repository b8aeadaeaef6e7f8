"""How a meter is configured."""

import re
from typing import Annotated, Literal

from msgspec import Meta, Struct

from aggregator_service.circuits.tree import PHASES, Amperes, check_phases
from aggregator_service.errors import InputError

_TOPIC = re.compile(r'(?!gridhop/v1/)[^\s+#*>$"\\/\x00-\x1f]+(/[^\s+#*>"\\/\x00-\x1f]+)*\Z')

Seconds = Annotated[float, Meta(ge=0, le=600)]


class MeterTraits(Struct, frozen=True, kw_only=True):
    """What the estimate of other load needs to know of a meter."""

    includes_devices: bool
    per_phase: bool  # it gives each phase, and not only their sum
    lag_ms: int  # the most that a reading is old when it arrives
    period_ms: int  # the longest between readings; for one that tells only changes, from a change to its reading
    max_age_ms: int  # of silence, after which the worst case applies
    noise_w: float | None  # the most that a reading errs, if known


class MeterSettings(Struct, frozen=True):
    topic: Annotated[str, Meta(max_length=256)]
    worst_case_kw: Annotated[float, Meta(gt=0, le=1e6)] | None = None  # the other load while the meter is silent
    field: str = ""  # a dotted path into JSON; none for a plain number
    unit: Literal["W", "kW"] = "W"
    includes_devices: bool = False
    max_age_seconds: Annotated[float, Meta(ge=1, le=86_400)] | None = None
    circuit: str | None = None  # that it measures; the whole supply if none
    phases: tuple[int, ...] = PHASES  # of the site, in the order of the meter's own
    balanced: bool = False  # for a meter that gives only a sum: the other load is even over its phases
    worst_case_a: Amperes | None = None  # on each phase
    power: tuple[str, ...] = ()  # where each phase's power is
    lag_seconds: Seconds | None = None
    period_seconds: Seconds | None = None
    changes_only: bool | None = None
    noise_w: Annotated[float, Meta(ge=0, le=1e6)] | None = None

    def __post_init__(self) -> None:
        check_phases(self.phases)
        if self.worst_case_kw is None and self.worst_case_a is None:
            raise InputError("worst_case_kw: give this or worst_case_a, as the other load while the meter is silent")
        if not _TOPIC.match(self.topic):
            raise InputError("topic: expected one topic outside gridhop/v1/, without wildcards, spaces or empty levels")

    @property
    def name(self) -> str:
        """For people. A site has at most one meter on each circuit."""
        return self.circuit or "main"

    def traits(self) -> MeterTraits:
        return MeterTraits(
            includes_devices=self.includes_devices,
            per_phase=bool(self.power),
            lag_ms=round(1000 * (10 if self.lag_seconds is None else self.lag_seconds)),
            period_ms=round(1000 * (10 if self.period_seconds is None else self.period_seconds)),
            max_age_ms=round(1000 * (self.max_age_seconds or (900 if self.changes_only else 60))),
            noise_w=self.noise_w,
        )


class CapSignal(Struct, frozen=True):
    """A cap that comes from outside on a topic, such as a grid operator's dimming."""

    topic: Annotated[str, Meta(max_length=256)]
    silent_kw: Annotated[float, Meta(ge=0, le=1e6)]  # the cap while the signal is silent
    field: str = ""
    unit: Literal["W", "kW"] = "W"
    dimmed_kw: Annotated[float, Meta(ge=0, le=1e6)] | None = None  # makes it a contact: on means this cap
    devices_only: bool = False  # other load does not count against it
    max_age_seconds: Annotated[float, Meta(ge=1, le=31 * 86_400)] = 300

    def __post_init__(self) -> None:
        if not _TOPIC.match(self.topic):
            raise InputError("topic: expected one topic outside gridhop/v1/, without wildcards, spaces or empty levels")
