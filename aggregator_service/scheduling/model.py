"""What a policy sees and what it returns. Time is counted in slots, so no policy needs a clock."""

from collections.abc import Callable, Mapping, Sequence
from typing import Literal

from msgspec import Struct

from aggregator_service.circuits.tree import USUAL_VOLTS, Wiring
from aggregator_service.scheduling.cost_forecast import CostForecast, Series

TOLERANCE_KW = 1e-9
TOLERANCE_KWH = 1e-6
HORIZON_SLOTS = 288  # how far ahead a site looks


class Waiting(Struct, frozen=True, gc=False):
    """A request that is at the site and still needs energy."""

    id: str
    remaining_kwh: float
    energy_kwh: float
    due_slots: float  # until the deadline: 1 in the last free slot, 0 or less when late; fractional on a live site
    modes_kw: tuple[float, ...]  # rising
    criticality: float = 1.8
    mobile: bool = False
    onboard_kwh: float = 0.0
    mode_kw: float = 0.0  # the request's mode before this plan
    wiring: Wiring | None = None  # None at a site without circuits
    waited_slots: float = 0  # since the request was made
    pauses: int = 0  # how many times the request has been paused
    at_once: bool = False  # the request does not wait for a lower price
    tag: str = ""  # the driver's card


class Arrival(Struct, frozen=True, gc=False, order=True):
    """A request that was first made at this site, wherever it is now."""

    slot: float
    window_slots: float  # from the arrival to the deadline
    energy_kwh: float


class Snapshot(Struct, frozen=True):
    """One site at one moment."""

    cap_kw: float
    slot_hours: float
    requests: Sequence[Waiting]
    slot: float = 0  # now, on the scale of `arrivals`
    arrivals: Sequence[Arrival] = ()  # the recent past
    later_caps_kw: Sequence[float] = ()  # for the slots after this one; the last value applies from then on
    fuses_a: Sequence[float] = ()  # the current that each fuse has for requests, indexed by `Wiring.fuses`
    volts: float = USUAL_VOLTS
    prospects: CostForecast | None = None  # None at a site without a tariff


# The mode in kW for each request id. A request that is left out draws nothing.
Plan = Mapping[str, float]
MoveRule = Literal["never", "when_late", "reserve"]
Order = Literal["deadline", "laxity", "energy", "share"]


class Policy(Struct, frozen=True):
    name: str
    plan: Callable[[Snapshot], Plan]
    moves: MoveRule = "never"
    order: Order = "deadline"  # roughly the order of service, for telling devices when they will finish
    bookings_kwh: Callable[[Snapshot], Mapping[str, Series]] = lambda _site: {}  # for a policy that defers charging
