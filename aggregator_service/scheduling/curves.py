"""Cumulative energy over the coming slots. A curve's entry k is the kWh up to the boundary k slots from now."""

import numpy as np
from numpy.typing import NDArray

from aggregator_service.scheduling.model import Snapshot

Array = NDArray[np.float64]


def capacity(site: Snapshot, slots: int) -> Array:
    known_kw = [site.cap_kw, *site.later_caps_kw[: slots - 1]]
    caps_kw = np.full(slots + 1, known_kw[-1], dtype=float)
    caps_kw[0], caps_kw[1 : len(known_kw) + 1] = 0, known_kw
    return np.cumsum(caps_kw * site.slot_hours, dtype=np.float64)


def steps(at: Array, amounts: Array, slots: int) -> Array:
    """Return a curve that steps up by each amount at its time."""
    index = np.minimum(np.maximum(np.ceil(at - 1e-9), 0), slots + 1).astype(np.intp)
    return np.bincount(index, amounts, slots + 2)[:-1].cumsum(dtype=float)


def slopes(starts: Array, rates: Array, slots: int) -> Array:
    """Return the sum of lines that each rise at their rate from their start, in O(requests + slots) time."""
    return steps(starts, rates, slots) * np.arange(slots + 1) - steps(starts, rates * starts, slots)


def ramps(starts: Array, rates: Array, amounts: Array, slots: int) -> Array:
    """Like `slopes`, but each line levels off at its amount."""
    return slopes(np.concatenate((starts, starts + amounts / rates)), np.concatenate((rates, -rates)), slots)
