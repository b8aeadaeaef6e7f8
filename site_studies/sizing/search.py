"""Searches for the smallest sufficient cap with few replays."""

import math
from collections.abc import Callable

from sim_devices.scenarios.scenario import Scenario

PRECISION = 0.01
FINEST_W = 100
DESCENT = 0.7  # without a guess, each try is this share of the last sufficient cap; high caps are cheap to try


def grid_kw(scenario: Scenario) -> float:
    """Return the step between caps worth trying. Between two sums of modes, a higher cap gives nobody more."""
    ladders = {request.modes_kw for request in scenario.requests}
    step_w = math.gcd(*(round(kw * 1000) for modes_kw in ladders for kw in modes_kw))
    is_even = step_w % FINEST_W == 0 and not any(site.other_kw or site.circuits for site in scenario.sites)
    return (step_w if is_even and step_w else FINEST_W) / 1000


def smallest_kw(
    is_enough: Callable[[float], bool], top_kw: float, step_kw: float, guess_kw: float | None = None
) -> float | None:
    """Return the smallest cap that is enough, or None if not even `top_kw` is.

    Any cap above one that is enough is assumed to be enough.
    """

    def holds(steps: int) -> bool:
        return is_enough(round(steps * step_kw, 3))

    top = max(1, math.ceil(top_kw / step_kw - 1e-9))
    low, high = 0, top if guess_kw is None else min(top, max(1, round(guess_kw / step_kw)))
    stride = max(1, round(2 * PRECISION * high))
    while not holds(high):
        if high == top:
            return None
        low, high, stride = high, min(top, high + stride), 2 * stride
    while not low and high > 1:
        lower = max(1, high - stride if guess_kw else math.floor(high * DESCENT))
        low, high, stride = (0, lower, 2 * stride) if holds(lower) else (lower, high, stride)
    while high - low > max(1, PRECISION * high):
        middle = (low + high) // 2
        low, high = (low, middle) if holds(middle) else (middle, high)
    return round(high * step_kw, 3)
