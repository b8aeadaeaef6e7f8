"""The state of one device as shown to its driver. It never includes a card's tag, or a departed car's request."""

from msgspec import Struct

from site_portal.drivers.offers import Offer
from site_portal.drivers.wishes import Wish
from site_portal.observed_state import ObservedState
from site_portal.views import DeviceView

_UNAVAILABLE = ("silent", "refused", "moving")


class DriverView(Struct, kw_only=True):
    """What the driver's page shows. Times count from now, in the site's scheduled time, which a demo speeds up."""

    name: str
    site: str = ""
    is_charger: bool = False
    state: str  # idle, waiting, charging, finished or unavailable
    why: str = ""  # a grant's reason; or price, fault, switching_on, switching_off or unanswered
    request: str | None = None
    power_w: int = 0
    delivered_wh: int | None = None
    energy_wh: int | None = None
    due_ms: int | None = None
    ready_ms: int | None = None
    shortfall_wh: int = 0
    now: bool = False
    charging_ms: list[tuple[int, int]] = []
    price_per_kwh: list[float] = []  # for each slot, the first beginning at `first_ms`
    first_ms: int = 0
    slot_ms: int = 0
    cost_so_far: float | None = None
    cost: float | None = None
    currency: str = ""
    can_remember: bool = False
    remembered: Wish | None = None
    offer: Offer | None = None
    moving_to: str | None = None


def driver_view(observed: ObservedState, device: DeviceView, date_s: float) -> DriverView:
    is_charger, state = device.kind == "charger", "unavailable" if device.state in _UNAVAILABLE else device.state
    view = DriverView(name=device.name, site=device.site, is_charger=is_charger, state=state)
    if state == "finished" and not is_charger:  # a board cannot tell whether the car has left
        view.state = "idle"
    if view.state in ("idle", "unavailable"):
        return view
    seen = observed.devices[device.id]
    view.request, view.delivered_wh, view.energy_wh = device.request, device.delivered_wh, device.energy_wh
    view.why, view.now, view.can_remember = device.why, device.at_once, bool(device.tag)
    view.power_w = device.mode_w if seen.report.draw_w is None or not device.mode_w else seen.report.draw_w
    view.due_ms, view.ready_ms, view.shortfall_wh = device.due_ms, device.finish_ms, device.shortfall_wh
    plan = observed.sites[device.site].plan if device.site in observed.sites else None
    # A plan made before this request began may be for the previous car.
    if plan and device.open and observed.sites[device.site].planned_ms > seen.requested_ms:
        view.slot_ms = round(plan.slot_s * device.speed * 1000)
        view.first_ms, view.price_per_kwh = round((plan.from_s - date_s) * device.speed * 1000), plan.price_per_kwh
        spans_ms = ([view.first_ms + slot * view.slot_ms for slot in span] for span in plan.charging.get(device.id, ()))
        view.charging_ms = [(max(0, start_ms), end_ms) for start_ms, end_ms in spans_ms if end_ms > 0]
        view.cost_so_far = plan.cost_so_far.get(device.id)
        if view.cost_so_far is not None and device.energy_wh:
            view.cost = round(view.cost_so_far + plan.cost_ahead.get(device.id, 0), 3)
    return view
