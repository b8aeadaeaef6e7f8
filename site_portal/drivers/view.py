"""The state of one device as shown to its driver. It never includes a card's tag, or a departed car's request."""

from typing import Literal

from msgspec import Struct

from aggregator_service.protocol.messages import Assumed, SitePlan, StatedRequest
from aggregator_service.settings.tariff import TariffSettings
from site_portal.connector_states import UNUSABLE
from site_portal.drivers.cost_range import most_cost_ahead
from site_portal.drivers.offers import Offer
from site_portal.drivers.wishes import Wish
from site_portal.observed_state import ObservedState
from site_portal.views import DeviceView

LEAST_POWER_W = 100
LEAST_COST_RISE = 0.01
_UNAVAILABLE = ("silent", "refused", "moving")
_NO_TARIFF = TariffSettings()
_SHARING = ("peak", "waiting", "sharing")

# The car waits for a lower price now; it is planned to later; the guess sets its turn among the cars; none of these.
Effect = Literal["waits", "will_wait", "turn", "none"]


class Guess(Struct):
    """What the site assumes in place of a ready-by time, and what that does to the charge."""

    leaves_ms: int
    energy_wh: int | None  # None if the driver has stated an amount
    is_habit: bool  # of the driver's card; otherwise of the site's cars
    effect: Effect


class DriverView(Struct, kw_only=True):
    """What the driver's page shows. Times count from now, in the site's scheduled time, which a demo speeds up."""

    name: str
    site: str = ""
    is_charger: bool = False
    state: str  # idle, waiting, charging, finished or unavailable
    why: str = ""  # a grant's reason; or price, peak, fault, switching_on, switching_off or unanswered
    request: str | None = None
    power_w: int = 0
    delivered_wh: int | None = None
    energy_wh: int | None = None
    due_ms: int | None = None
    ready_ms: int | None = None  # the car should be ready by then, and may be ready sooner
    shortfall_wh: int = 0
    now: bool = False
    charging_ms: list[tuple[int, int]] = []
    price_per_kwh: list[float] = []  # for each slot, the first beginning at `first_ms`
    first_ms: int = 0
    slot_ms: int = 0
    cost_so_far: float | None = None
    cost: float | None = None  # of the whole charge: expected, or final once it has finished
    cost_at_most: float | None = None  # at the prices now expected; None unless a change of plan can raise `cost`
    shares_demand_charge: bool = False  # a share of the month's demand charge comes on top of `cost`
    currency: str = ""
    can_remember: bool = False
    remembered: Wish | None = None
    offer: Offer | None = None
    moving_to: str | None = None
    expects_sun: bool = False
    guess: Guess | None = None
    opted_out: bool | None = None  # None if there is no card that could opt out
    connector_state: str = ""  # of a charger. A wrong password is none of a driver's business, and shows as offline
    error: str = ""  # the charger's own, while it is faulted
    needs_card: bool = False


def driver_view(
    observed: ObservedState, device: DeviceView, date_s: float, tariff: TariffSettings = _NO_TARIFF
) -> DriverView:
    is_charger, state = device.kind == "charger", "unavailable" if _is_unavailable(device) else device.state
    view = DriverView(name=device.name, site=device.site, is_charger=is_charger, state=state, currency=tariff.currency)
    view.shares_demand_charge = tariff.demand_share != "none"
    view.connector_state, view.error = device.connector_state.replace("wrong_password", "offline"), device.error
    if state == "finished" and not is_charger:  # a board cannot tell whether the car has left
        view.state = "idle"
    if view.state in ("idle", "unavailable"):
        view.why, view.power_w = "fault" * bool(is_charger and device.alarm), device.draw_w or 0
        return view
    seen = observed.devices[device.id]
    view.request, view.delivered_wh, view.energy_wh = device.request, device.delivered_wh, device.energy_wh
    view.why, view.now, view.can_remember = device.why, device.at_once, bool(device.card)
    view.power_w = device.mode_w if seen.report.draw_w is None or not device.mode_w else seen.report.draw_w
    view.due_ms, view.ready_ms, view.shortfall_wh = device.due_ms, device.finish_ms, device.shortfall_wh
    if view.why == "fault" and view.power_w < LEAST_POWER_W:  # the site's plan assumes a charger that works
        view.ready_ms = None
        return view
    plan = observed.sites[device.site].plan if device.site in observed.sites else None
    if plan and seen.request.is_planned and seen.report.request:
        if device.open:
            _add_plan(view, plan, device, date_s)
            view.cost_at_most = _cost_at_most(view, plan, seen.report.request, tariff)
        else:
            view.cost = plan.cost_so_far.get(device.id)
    return view


def _is_unavailable(device: DeviceView) -> bool:
    is_broken_charger = device.kind == "charger" and device.state == "idle" and bool(device.alarm)
    return device.state in _UNAVAILABLE or device.connector_state in UNUSABLE or is_broken_charger


def _add_plan(view: DriverView, plan: SitePlan, device: DeviceView, date_s: float) -> None:
    view.slot_ms = round(plan.slot_s * device.speed * 1000)
    view.first_ms, view.price_per_kwh = round((plan.from_s - date_s) * device.speed * 1000), plan.price_per_kwh
    spans_ms = ([view.first_ms + slot * view.slot_ms for slot in span] for span in plan.charging.get(device.id, ()))
    view.charging_ms = [(max(0, start_ms), end_ms) for start_ms, end_ms in spans_ms if end_ms > 0]
    view.expects_sun, view.cost_so_far = min(plan.other_w, default=0) < 0, plan.cost_so_far.get(device.id)
    if view.cost_so_far is not None and device.energy_wh and not _seems_full(view):
        view.cost = round(view.cost_so_far + plan.cost_ahead.get(device.id, 0), 3)
    if assumed := plan.assumed.get(device.id):
        view.opted_out = assumed.opted_out if device.card else None
        view.guess = _guess(view, assumed, round((assumed.leaves_s - date_s) * device.speed * 1000))


def _cost_at_most(view: DriverView, plan: SitePlan, request: StatedRequest, tariff: TariffSettings) -> float | None:
    if view.cost is None or view.cost_so_far is None or not view.slot_ms or tariff.driver_price_per_kwh is not None:
        return None
    ends_ms = [ms for ms in (None if view.now else view.due_ms, view.ready_ms) if ms is not None]
    is_bounded = view.ready_ms is not None or (view.due_ms is not None and not (view.shortfall_wh or view.due_ms < 0))
    until_ms = max(ends_ms) if ends_ms and is_bounded else None
    ahead = most_cost_ahead(plan, tariff, request, slot_ms=view.slot_ms, first_ms=view.first_ms, until_ms=until_ms)
    if ahead is None or (most := view.cost_so_far + ahead) < view.cost + LEAST_COST_RISE:
        return None
    return round(most, 3)


def _seems_full(view: DriverView) -> bool:
    return view.why == "unused" and view.power_w < LEAST_POWER_W


def _guess(view: DriverView, assumed: Assumed, leaves_ms: int) -> Guess | None:
    """A card's own habit is shown for as long as the site uses it, and other cars' only if they affect this charge."""
    if view.now or view.due_ms is not None or leaves_ms <= 0 or _seems_full(view):
        return None
    effect: Effect = "none"
    if assumed.may_wait and view.why == "price":
        effect = "waits"
    elif view.why in _SHARING:
        effect = "turn"
    elif assumed.may_wait and view.price_per_kwh and any(start_ms for start_ms, _ in view.charging_ms):
        effect = "will_wait"
    elif not assumed.is_habit:
        return None
    return Guess(leaves_ms, None if view.energy_wh else assumed.energy_wh, assumed.is_habit, effect)
