"""The energy that requests still to come will draw, forecast from the site's own past."""

import numpy as np

from aggregator_service.scheduling.curves import Array, ramps, slopes
from aggregator_service.scheduling.model import Arrival, Snapshot

MEMORY_SLOTS = 6  # how long after its deadline an arrival is still used in the forecast
STREAM_SLOTS = 3
STREAM_FADE = 0.75  # a stream of arrivals is expected to thin out by this factor a slot
MAX_ARRIVALS = 100_000


class RecentArrivals:
    """The arrivals that a forecast can use."""

    def __init__(self) -> None:
        self._arrivals: list[Arrival] = []

    def add(self, arrival: Arrival) -> None:
        if len(self._arrivals) < MAX_ARRIVALS:
            self._arrivals.append(arrival)

    def recent(self, slot: float) -> list[Arrival]:
        self._arrivals = [a for a in self._arrivals if a.slot + a.window_slots + MEMORY_SLOTS > slot]
        return self._arrivals


def forecast_arrivals(site: Snapshot, slots: int) -> tuple[Array, Array]:
    """Return two energy curves: the likely one, and a cautious one in which the present arrivals do not thin out.

    The likely curve is the higher of two guesses. Renewal: each request is followed by a similar one at its
    deadline, which is right for periodic and for steady demand. Stream: requests keep coming as they have in the last
    few slots, which catches a morning rush.
    """
    if not site.arrivals:
        return np.zeros(slots + 1), np.zeros(slots + 1)
    rows = sorted([(site.slot - a.slot, a.window_slots, a.energy_kwh) for a in site.arrivals])
    age, window, energy = np.array(rows, dtype=float).T
    due, rate = window - age, energy / window
    open_ = due > 0
    # Renewal is trusted only as far as requests have lately been replaced.
    prior = rate[open_].sum() + 1e-9
    trust = min(1.0, (energy[age < MEMORY_SLOTS].sum() + prior) / (energy[~open_].sum() + prior))
    likely = slopes(due[open_], rate[open_], slots) * trust
    fresh = age < STREAM_SLOTS
    # The median ignores a single batch, such as everything that is there when the site starts.
    stream = sorted(np.bincount(age[fresh].astype(np.intp), energy[fresh], STREAM_SLOTS).tolist())[STREAM_SLOTS // 2]
    if not stream:
        return likely, likely
    one_slots_worth = ramps(np.zeros(fresh.sum()), rate[fresh], energy[fresh], slots) * stream / energy[fresh].sum()
    thinning = STREAM_FADE ** np.arange(min(slots, 24) + 1.0)
    thinning[0] = 0
    likely = np.maximum(likely, np.convolve(one_slots_worth, thinning)[: slots + 1])
    return likely, np.maximum(likely, stream * np.arange(slots + 1))
