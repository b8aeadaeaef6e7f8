"""What a policy sees and what it returns. Time is counted in slots, so no policy needs a clock."""

from collections.abc import Callable, Mapping, Sequence
from typing import Literal, Protocol

from msgspec import Struct

from aggregator_service.circuits.tree import USUAL_VOLTS, Wiring
from aggregator_service.scheduling.car_odds import CarOdds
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
    odds: CarOdds | None = None  # None if the site takes what is stated for certain
    taken_kwh: float = 0  # by the car so far, on the scale of its odds
    may_wait: bool = True  # False if it is not to wait for a lower price on a guess
    floor_kw: float = 0  # a mode that it must keep, such as its safe mode; all floors together fit the supply
    is_resting: bool = False  # it may not be switched on yet
    is_idle: bool = False  # it drew nothing when it last had a mode, so it is probably full
    is_impossible: bool = False  # what it states could not be met even with the site to itself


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
    keeps_shares: bool = False  # only estimates have moved, so no request should take power from another


# The mode in kW for each request id. A request that is left out draws nothing.
Plan = Mapping[str, float]
MoveRule = Literal["never", "when_late", "reserve"]
Order = Literal["deadline", "laxity", "energy", "share"]


class Outlook(Struct, frozen=True):
    """What a policy expects to do from now on. Each array has a row for each request of the snapshot."""

    kwh: Series  # in each slot, beginning with the rest of the present one
    finish_slots: Series  # from now, by which it should be ready; infinite if that is not in sight
    shortfall_kwh: Series  # at its deadline


class Decision(Protocol):
    """A plan that has heeded each request's floor, rest and idleness, and can explain itself."""

    modes_kw: dict[str, float]
    served_last: set[str]  # the requests that get only what the others leave

    def held_by(self, request: Waiting, mode_kw: float) -> str:
        """For a request that gets less than it could take: "price", "peak", or "" where the supply is short."""

    def outlook(self, plan: Plan) -> Outlook | None:
        """None if the requests are simply served in the policy's `order`."""


class Policy(Struct, frozen=True):
    name: str
    plan: Callable[[Snapshot], Plan]
    moves: MoveRule = "never"
    order: Order = "deadline"  # roughly the order of service, for telling devices when they will finish
    decide: Callable[[Snapshot], Decision] | None = (
        None  # without it, a live site applies floors and rests around `plan`
    )
    is_even: bool = False  # it shares alike whatever drivers state, so overstating must not put a driver last
