"""The terms of the loss that schedules are scored by: moves and lateness. docs/model.md has the formula."""

import math

MAX_EXPONENT = 300.0


def move_loss(route_kwh: float) -> float:
    return 2 * route_kwh


def lateness_weight(criticality: float, slots_late: float) -> float:
    """The loss for each kWh that remains at the boundary `slots_late` after the deadline (0 is the deadline)."""
    return math.exp(min(MAX_EXPONENT, criticality * (slots_late + 1)))


def lateness_weights(criticality: float, first: int, last: int) -> float:
    """The sum of `lateness_weight` from `first` to `last` inclusive, in constant time."""
    if last < first:
        return 0.0
    if first == last or criticality == 0:
        return (last - first + 1) * lateness_weight(criticality, first)
    growing = int(max(0, min(last + 1, MAX_EXPONENT / criticality) - first))
    series = math.expm1(criticality * growing) / math.expm1(criticality) if growing else 0.0
    return lateness_weight(criticality, first) * series + (last - first + 1 - growing) * math.exp(MAX_EXPONENT)
