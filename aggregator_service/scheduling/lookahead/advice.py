"""Which mobile requests a site advises to look elsewhere. The device chooses where, and the other site must agree."""

import math
from collections.abc import Sequence

from msgspec import Struct
from msgspec.structs import replace

from aggregator_service.scheduling.headroom import within_main_fuse
from aggregator_service.scheduling.lookahead.room import Load, stay_ends
from aggregator_service.scheduling.model import TOLERANCE_KWH, Snapshot, Waiting
from aggregator_service.scheduling.modes import highest_fitting_kw

CROWDED = 0.96  # the share of the cap above which a site sheds load; the rest is a margin for the unexpected
GAIN = 0.01  # how much less loaded the other site must be, as a share of its cap
TRIP_GAIN = 2  # added to GAIN, times the share that the trip adds to the request's energy
OVERLOAD_TRIP_GAIN = 10  # added as well if the other site is overloaded too, since the trip's energy is then late
TRAVEL_PENALTY = 0.01  # added to a site's load for each slot of travel; the device's own rule adds the same
MAX_TRIP_SHARE = 0.05  # the most of the remaining energy that a trip may cost if it only evens out the load
MAX_BID = 100.0
MAX_ADVISED = 400


class Way(Struct, frozen=True):
    """A route, and the load that the site at its end has published."""

    travel_slots: float
    travel_kwh: float
    load: Load


class Advice(Struct, frozen=True, gc=False):
    bid: float  # go only where the share of the cap in use is below this
    max_slots: float
    max_kwh: float


def may_shed(site: Snapshot) -> bool:
    """Whether any request is mobile and the requests can exceed the cap. If not, the load projection is skipped."""
    site = within_main_fuse(site)
    least_kw = min([site.cap_kw, *site.later_caps_kw])
    return any(r.mobile for r in site.requests) and sum(r.modes_kw[-1] for r in site.requests) > least_kw


def advise(site: Snapshot, home: Load, ways: Sequence[Way]) -> dict[str, Advice]:
    """Return advice to move, by request id. Large requests go first, since one trip then shifts the most load.

    Updates `home` and the loads in `ways` as if the advice were followed.
    """
    advice: dict[str, Advice] = {}
    mobile = [r for r in site.requests if r.mobile]
    trip_kwh = min((way.travel_kwh for way in ways), default=0)
    for request in sorted(mobile, key=lambda r: (-round(r.remaining_kwh / math.sqrt(max(1, r.due_slots)), 6), r.id)):
        top_kwh = highest_fitting_kw(request.modes_kw, home.peak_kw) * site.slot_hours
        end = stay_ends(request, 0, top_kwh) if top_kwh else 1.0
        share = home.share(0, end, 0) if top_kwh else math.inf
        if share < CROWDED:
            continue
        bid = _bid(home.share(0, end, -request.remaining_kwh), trip_kwh / request.remaining_kwh) if top_kwh else MAX_BID
        terms = _terms(request, bid, share, end, ways, site.slot_hours)
        if terms and _place(request, terms, ways, site.slot_hours):
            advice[request.id] = terms
            if top_kwh:
                home.add(0, end, -request.remaining_kwh)
            if len(advice) == MAX_ADVISED:
                break
    return advice


def _bid(home_share: float, trip_share: float) -> float:
    """The load below which another site is worth the trip."""
    bid = min(MAX_BID, home_share - GAIN) - TRIP_GAIN * trip_share
    return round(max(1, bid - OVERLOAD_TRIP_GAIN * trip_share) if bid > 1 else bid, 3)


def _terms(request: Waiting, bid: float, share: float, end: float, ways: Sequence[Way], hours: float) -> Advice | None:
    top_kwh = highest_fitting_kw(request.modes_kw, max((way.load.peak_kw for way in ways), default=0)) * hours
    if not top_kwh:
        return None
    left_kwh = request.remaining_kwh
    # If the request would get only part of its energy here, a trip may cost up to half of the shortfall.
    max_kwh = min(request.onboard_kwh, left_kwh * max(MAX_TRIP_SHARE, (1 - 1 / share) / 2 if share > 1.5 else 0))
    affordable = [way for way in ways if way.travel_kwh <= max_kwh + TOLERANCE_KWH]
    spare_slots = request.due_slots - left_kwh / top_kwh
    if timely := [w for w in affordable if w.travel_slots + w.travel_kwh / top_kwh <= spare_slots + 1e-9]:
        return Advice(bid, max(way.travel_slots for way in timely), max_kwh)
    # Any trip would make the request late. A car that leaves at its deadline would then get nothing, so wait until the
    # deadline has passed.
    if request.due_slots > 0 and share < math.inf:
        return None
    # A trip pays only if the wait here is longer than the trip, and the other site serves the request at once.
    wait_slots = (share - 1) * end + max(0.0, spare_slots)
    if sooner := [way for way in affordable if way.travel_slots < wait_slots]:
        return Advice(min(bid, CROWDED), max(way.travel_slots for way in sooner), max_kwh)
    return None


def _place(request: Waiting, terms: Advice, ways: Sequence[Way], hours: float) -> bool:
    """Predict which site the device will choose, and add the request to that site's load. False if none suits."""
    options = []
    for number, way in enumerate(ways):
        fits = way.travel_slots <= terms.max_slots and way.travel_kwh <= terms.max_kwh + TOLERANCE_KWH
        if fits and (top_kw := highest_fitting_kw(request.modes_kw, way.load.peak_kw)):
            guest = replace(request, remaining_kwh=request.remaining_kwh + way.travel_kwh)
            end = stay_ends(guest, way.travel_slots, top_kw * hours)
            share = way.load.share(way.travel_slots, end, guest.remaining_kwh) + TRAVEL_PENALTY * way.travel_slots
            options.append((share, number, end, guest.remaining_kwh))
    if not options or min(options)[0] >= terms.bid:
        return False
    _, number, end, kwh = min(options)
    ways[number].load.add(ways[number].travel_slots, end, kwh)
    return True
