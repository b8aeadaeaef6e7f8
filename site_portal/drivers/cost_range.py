"""The most that the rest of a charge can cost, however the site's plan for it changes."""

import math

from aggregator_service.protocol.messages import SitePlan, StatedRequest
from aggregator_service.protocol.units import MS_PER_HOUR
from aggregator_service.settings.tariff import TariffSettings


def most_cost_ahead(
    plan: SitePlan, tariff: TariffSettings, request: StatedRequest, *, slot_ms: int, first_ms: int, until_ms: int | None
) -> float | None:
    """The cost of charging at full power in the dearest slots before `until_ms`, with no help from the sun.

    Returns None if a kWh costs the same throughout. The plan's first slot begins at `first_ms`; both count from now.
    """
    end_ms = math.inf if until_ms is None else max(1, until_ms)
    slots: list[tuple[float, float]] = []  # the highest price, and the time that the slot has left
    has_sun = False
    for slot, (price, other_w) in enumerate(zip(plan.price_per_kwh, plan.other_w, strict=False)):
        from_ms = first_ms + slot * slot_ms
        if (length_ms := min(end_ms, from_ms + slot_ms) - max(0, from_ms)) > 0:
            has_sun |= other_w < 0
            is_export_dearer = other_w < 0 and not tariff.export_at_feed_price and tariff.export_per_kwh > price
            slots.append((tariff.export_per_kwh if is_export_dearer else price, length_ms))
    if not (has_sun or len({price for price, _ in slots}) > 1):
        return None
    left_wh, cost = float(request.remaining_wh or 0), 0.0
    for price, length_ms in sorted(slots, reverse=True):
        slot_wh = min(left_wh, max(request.modes_w) * length_ms / MS_PER_HOUR)
        left_wh, cost = left_wh - slot_wh, cost + slot_wh * price / 1000
    return cost + left_wh * max(slots)[0] / 1000
