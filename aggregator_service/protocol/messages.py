"""The messages of protocol version 1, as docs/protocol.md describes them. Unknown fields are ignored."""

import math
from typing import Annotated, Any, Literal, TypeVar

import msgspec
from msgspec import UNSET, Meta, Struct, UnsetType

from aggregator_service.protocol.accounts import Charge, Dimming, Month, Quarter
from aggregator_service.protocol.chargers import LoggedFrame
from aggregator_service.protocol.ids import ID_PATTERN
from aggregator_service.protocol.plain_words import explain

MAX_MESSAGE_BYTES = 4096
MAX_SUPPLY_BYTES = 2**19
MAX_PLAN_BYTES = 2**21
MAX_ROUTES = 16
MAX_POWER_W = 10**9
MAX_ENERGY_WH = 2 * 10**9
MAX_TIME_MS = 4 * 10**11

Id = Annotated[str, Meta(pattern=ID_PATTERN)]
Watts = Annotated[int, Meta(ge=0, le=MAX_POWER_W)]
WattHours = Annotated[int, Meta(ge=0, le=MAX_ENERGY_WH)]
Count = Annotated[int, Meta(ge=0, le=MAX_TIME_MS)]
Due = Annotated[int, Meta(ge=-MAX_TIME_MS, le=MAX_TIME_MS)]
Modes = Annotated[tuple[Annotated[int, Meta(ge=1, le=MAX_POWER_W)], ...], Meta(min_length=1, max_length=64)]
Settle = Annotated[int, Meta(ge=0, le=600_000)]
Dwell = Annotated[int, Meta(ge=0, le=86_400_000)]
Tag = Annotated[str, Meta(max_length=64)]
Date = Annotated[float, Meta(ge=0, le=10**11)]

Kind = TypeVar("Kind")


class Message(Struct, frozen=True, gc=False):
    """Something to publish."""

    topic: str
    payload: bytes
    retain: bool = False


class RefusedError(ValueError):
    """A message cannot be acted on. The text is the reason that its sender gets."""


class Request(Struct, frozen=True, gc=False):
    id: Id
    energy_wh: Annotated[int, Meta(ge=1, le=MAX_ENERGY_WH)]
    remaining_wh: WattHours
    due_ms: Due
    modes_w: Modes
    criticality: Annotated[float, Meta(ge=0, le=100)] = 1.8
    mobile: bool = False
    onboard_wh: WattHours = 0
    interruptible: bool = True


class StatedRequest(Struct, frozen=True, gc=False):
    """A request as its device reports it. The site assumes the energy and the deadline if these are left out."""

    id: Id
    modes_w: Modes
    energy_wh: Annotated[int, Meta(ge=1, le=MAX_ENERGY_WH)] | None = None
    remaining_wh: WattHours | None = None
    due_ms: Due | None = None
    criticality: Annotated[float, Meta(ge=0, le=100)] = 1.8
    mobile: bool = False
    onboard_wh: WattHours = 0
    interruptible: bool = True
    delivered_wh: WattHours | None = None  # in place of `remaining_wh`
    tag: Tag = ""
    at_once: bool = False

    def __post_init__(self) -> None:
        if self.energy_wh is None and self.remaining_wh:
            raise ValueError("missing field `energy_wh`")
        if self.remaining_wh is None and self.energy_wh:
            raise ValueError("missing field `remaining_wh`")

    @property
    def is_open(self) -> bool:
        return self.remaining_wh != 0


class Moving(Struct, frozen=True, gc=False):
    to: Id
    ms: Count


class Closed(Struct, frozen=True, gc=False):
    """A device's own record of a request that has ended. Times are seconds since 1970."""

    id: Id
    delivered_wh: WattHours
    asked_s: Date
    ended_s: Date
    tag: Tag = ""
    energy_wh: WattHours | None = None
    deadline_s: Date | None = None
    first_register_wh: Count | None = None
    last_register_wh: Count | None = None
    incomplete: bool = False  # its start or its end was never heard
    estimated: bool = False  # its energy is not from a meter


class Measured(Struct, frozen=True, gc=False):
    """The energy of the present charge at a device that keeps records, also once its request is met or cancelled."""

    id: Id
    wh: WattHours
    age_ms: Count = 0  # since the meter was read
    estimated: bool = False  # the energy is not from a meter


class Report(Struct, frozen=True, gc=False, omit_defaults=True):
    boot: Id
    seq: Count
    mode_w: Watts
    request: StatedRequest | None = None
    moving: Moving | None = None
    draw_w: Watts | None = None
    safe_w: Watts = 0
    settle_ms: Settle = 0
    ramp_ms: Settle = 0
    min_on_ms: Dwell = 0
    min_off_ms: Dwell = 0
    name: Annotated[str, Meta(max_length=80)] = ""
    kind: Id = "other"
    lease_ms: Dwell = 0  # the lease that the device asks for, if the site's usual lease is too short
    # Which of its own terminals the device uses.
    phases: Annotated[tuple[Literal[1, 2, 3], ...], Meta(max_length=3)] = ()
    fixed_w: Watts | None = None  # set if the device cannot follow grants: the most that it may draw
    self_start_w: Watts = 0  # the most that the device may start to draw by itself, without a grant
    endless: bool = False  # the device's mode does not end when its lease does
    fault: Annotated[str, Meta(max_length=300)] = ""
    keeps_records: bool = False
    closed: Closed | None = None
    measured: Measured | None = None
    state: Annotated[str, Meta(max_length=32)] = ""  # of a charger's connector: a `ConnectorState`
    error: Annotated[str, Meta(max_length=200)] = ""  # the charger's own error, in the state `faulted`

    @property
    def most_w(self) -> int:
        return max(self.mode_w, self.fixed_w) if self.fixed_w else self.mode_w


class BoardHealth(Struct, frozen=True, gc=False):
    firmware: Annotated[str, Meta(max_length=64)]
    reset: Id
    uptime_s: Count
    rssi: Annotated[int, Meta(ge=-200, le=100)]
    free_bytes: Count


class BoardReport(Struct, frozen=True, gc=False):
    """The part of a report that only the dashboard reads.

    The site ignores it, so an error in it cannot cost the device its grant.
    """

    board: BoardHealth | None = None


class Invitation(Struct, frozen=True, gc=False):
    """Advice to look for a reservation elsewhere."""

    number: Count
    bid_permille: Count
    ms: Count
    wh: WattHours


class Grant(Struct, frozen=True, gc=False, omit_defaults=True):
    boot: Id
    seq: Count
    serial: Count
    mode_w: Watts
    lease_ms: Count
    reason: str
    safe_w: Watts = 0
    move: str = ""
    terms: Invitation | None = None
    finish_ms: Count | None = None
    shortfall_wh: WattHours = 0
    limit: str = ""
    report_ms: Count = 0
    closed: str = ""


class Ask(Struct, frozen=True, gc=False):
    boot: Id
    seq: Count
    request: Request
    ms: Annotated[int, Meta(ge=0, le=86_400_000 * 10)]
    wh: WattHours
    bid_permille: Count


class Reservation(Struct, frozen=True, gc=False):
    boot: Id
    seq: Count
    accepted: bool


class Refusal(Struct, frozen=True, gc=False):
    reason: str


class Route(Struct, frozen=True, gc=False):
    to: Id
    ms: Count
    wh: WattHours


class Routes(Struct, frozen=True):
    slot_ms: Count
    routes: tuple[Route, ...]


class Status(Struct, frozen=True):
    online: bool
    instance: str = ""
    serial: Count = 0
    ttl_ms: Count = 0
    policy: str = ""
    speed: Count = 1
    cap_w: Watts = 0
    cap_source: str = ""
    max_cap_w: Watts = 0
    base_w: Watts = 0
    load_w: Count = 0
    held_w: Count = 0
    spare_w: Watts = 0
    devices: Count = 0
    drawing: Count = 0
    waiting: Count = 0
    late: Count = 0
    open: Count = 0
    alarms: tuple[str, ...] = ()
    reserved: Count = 0
    room_wh: tuple[Annotated[int, Meta(ge=-(2**62), le=2**62)], ...] = ()
    # Left out where they do not apply, since every mobile board nearby must parse each status.
    export_w: Count | UnsetType = UNSET
    tightest: str | UnsetType = UNSET
    tightest_spare_ma: int | UnsetType = UNSET
    starts_in_ms: Count | UnsetType = UNSET


class CircuitStatus(Struct, frozen=True):
    """One circuit's limit and load. Each tuple has the currents on phases 1, 2 and 3."""

    id: str
    parent: str | None
    max_ma: int
    other_ma: tuple[int, ...]
    load_ma: tuple[int, ...]
    held_ma: tuple[int, ...]


class MeterStatus(Struct, frozen=True):
    name: str
    silent: bool
    fault: str
    power_w: int | None
    phases_ma: tuple[int | None, ...]


class SupplyStatus(Struct, frozen=True):
    circuits: tuple[CircuitStatus, ...] = ()
    meters: tuple[MeterStatus, ...] = ()
    overdrawing: tuple[str, ...] = ()  # the devices that raise the alarm `overdraw`


class Assumed(Struct, frozen=True):
    """What a site assumes of a car whose driver has stated no ready-by time."""

    leaves_s: float  # the time at which such a car usually leaves
    energy_wh: int  # that it usually takes in all
    is_habit: bool  # these are the card's own habits, not those of the site's cars
    may_wait: bool  # for a lower price
    opted_out: bool


class SitePlan(Struct, frozen=True):
    """A site's published plan for the slots ahead. The lists start with the present slot, which began at `from_s`."""

    from_s: float
    slot_s: float
    cap_w: list[int]
    other_w: list[int]
    load_w: list[int]
    charging: dict[str, list[tuple[int, int]]]  # for each device, its charging periods as (start slot, end slot)
    price_per_kwh: list[float] = []
    cost_ahead: dict[str, float] = {}
    cost_so_far: dict[str, float] = {}
    peak_w: int = 0
    fault: str = ""
    assumed: dict[str, Assumed] = {}


class PastVisit(Struct, frozen=True, array_like=True):
    """A charge from imported records, for a site to learn from."""

    arrived_h: Annotated[float, Meta(ge=0, le=10**7)]  # by the local clock, in hours since 1970
    stay_h: Annotated[float, Meta(ge=0.001, le=10**5)]
    kwh: Annotated[float, Meta(ge=0.001, le=10**6)]
    top_kw: Annotated[float, Meta(ge=0.001, le=10**6)]
    tag: Tag = ""
    stated_h: Annotated[float, Meta(ge=0, le=10**5)] = 0
    stated_kwh: Annotated[float, Meta(ge=0, le=10**6)] = 0


class Command(Struct, frozen=True):
    do: Literal[
        "set_cap",
        "clear_cap",
        "forget",
        "finished",
        "load",
        "quote",
        "reserve",
        "learn",
        "opt_out",
        "opt_in",
        "months",
        "charges",
        "quarters",
        "dimmings",
        "erase",
    ]
    ref: Annotated[str, Meta(max_length=48)] = ""
    cap_w: Watts | None = None
    device: Annotated[str, Meta(max_length=48)] = ""
    before: Annotated[int, Meta(ge=0, le=2**62)] = 2**62
    ask: Ask | None = None
    visits: tuple[PastVisit, ...] = ()
    month: Annotated[str, Meta(pattern=r"^([0-9]{4}-(0[1-9]|1[0-2]))?\Z")] = ""
    tag: Tag = ""
    from_s: Date = 0  # `erase` takes only the charges that began in this range: a card may have had other holders
    to_s: Date = 10**11
    lines: bool = False
    dry_run: bool = False  # `erase` only answers whether it would be carried out


class Finished(Struct, frozen=True):
    """A request that is no longer open at a site. Times are seconds since 1970."""

    device: str
    name: str
    request: str
    outcome: str
    energy_wh: int
    delivered_wh: int
    remaining_wh: int
    asked_s: float
    deadline_s: float
    ended_s: float
    tag: str = ""
    cost: float | None = None
    cost_at_once: float | None = None  # the cost if the device had drawn its top mode from its arrival


class LoadSample(Struct, frozen=True, omit_defaults=True):
    at_s: float
    cap_w: int
    base_w: int
    load_w: int
    phases_ma: tuple[int, ...] = ()  # through the main fuse, other load included
    surplus_w: int = 0  # generation in excess of the other load
    price_per_kwh: float | None = None


class Finding(Struct, frozen=True):
    """The outcome of one step of a device's self-test."""

    step: str
    holds: bool | None  # None if the step was inconclusive
    text: str


class Answer(Struct, frozen=True, omit_defaults=True):
    ok: bool
    ref: str = ""
    reason: str = ""
    finished: list[Finished] = []
    load: list[LoadSample] = []
    next: int | None = None
    findings: list[Finding] = []
    running: bool = False
    finish_ms: int | None = None
    request: Request | None = None
    month: Month | None = None
    months: list[str] = []
    kept_from_s: float | None = None  # older accounts have been dropped
    charges: list[Charge] = []
    quarters: list[Quarter] = []
    dimmings: list[Dimming] = []
    frames: list[LoggedFrame] = []  # the latest first
    prompt: str = ""  # what a running test waits for, or asks its caller to do


OFFLINE = b'{"online":false}'
ONLINE = b'{"online":true}'

encode = msgspec.json.Encoder().encode


def decode(payload: bytes, kind: type[Kind], max_bytes: int = MAX_MESSAGE_BYTES) -> Kind:
    if len(payload) > max_bytes:
        raise RefusedError(f"the message has {len(payload)} bytes; the limit is {max_bytes}")
    try:
        return msgspec.json.decode(payload, type=kind)
    except msgspec.DecodeError as error:
        raise RefusedError(explain(error)[:300]) from None
    except (UnicodeError, RecursionError):
        raise RefusedError("JSON is malformed: not UTF-8, or nested too deeply") from None


def decode_report(payload: bytes) -> Report:
    """Decode a report. Fractions and slightly negative values, which sensors give, are rounded and not refused."""
    try:
        return decode(payload, Report)
    except RefusedError:
        report = decode(payload, dict[str, Any])
    request = report.get("request")
    _round(report, "draw_w", 0)
    if isinstance(request, dict):
        for key in ("remaining_wh", "onboard_wh", "delivered_wh"):
            _round(request, key, 0)
        for key in ("energy_wh", "due_ms"):
            _round(request, key, -math.inf)
    try:
        return msgspec.convert(report, Report)
    except msgspec.ValidationError as error:
        raise RefusedError(explain(error)[:300]) from None


def _round(fields: dict[str, Any], key: str, least: float) -> None:
    if type(fields.get(key)) in (int, float):
        fields[key] = math.ceil(max(least, fields[key]))
