"""What a site assumes of a request that leaves out its energy or its deadline."""

from aggregator_service.protocol.messages import MAX_ENERGY_WH, MAX_TIME_MS, Request, StatedRequest
from aggregator_service.protocol.units import MS_PER_HOUR

USUAL_ENERGY_WH = 20_000
USUAL_TIME_MS = 4 * MS_PER_HOUR  # always from now, so that an assumed deadline is never missed


def completed(stated: StatedRequest, delivered_wh: int) -> Request:
    """The request with its gaps filled, for policies and neighbours that know no odds."""
    energy_wh, remaining_wh, due_ms = stated.energy_wh, stated.remaining_wh, stated.due_ms
    if remaining_wh is None:  # the car never counts as done: an hour at its top mode always remains
        remaining_wh = max(USUAL_ENERGY_WH - delivered_wh, max(stated.modes_w))
    if energy_wh is None:
        energy_wh = max(1, min(MAX_ENERGY_WH, delivered_wh + remaining_wh))
    if due_ms is None:
        due_ms = min(MAX_TIME_MS, max(USUAL_TIME_MS, 2 * remaining_wh * MS_PER_HOUR // max(stated.modes_w)))
    return Request(
        id=stated.id,
        energy_wh=energy_wh,
        remaining_wh=remaining_wh,
        due_ms=due_ms,
        modes_w=stated.modes_w,
        criticality=stated.criticality,
        mobile=stated.mobile,
        onboard_wh=stated.onboard_wh,
        interruptible=stated.interruptible,
    )
