"""What a site knows of a replayed request: what its driver stated, or else what a running site assumes."""

from functools import lru_cache

from aggregator_service.protocol import messages
from aggregator_service.protocol.units import MS_PER_HOUR, milli_down, milli_up
from aggregator_service.scheduling.model import Arrival
from aggregator_service.site.requests.assumed_needs import completed
from sim_devices.scenarios.progress import Progress
from sim_devices.scenarios.scenario import Request


def delivered_wh(progress: Progress) -> int:
    """The energy that the car has gained since it arrived."""
    return max(0, milli_down(round(progress.onboard_kwh - progress.request.initial_kwh, 6)))


def assumed_needs(progress: Progress) -> messages.Request:
    """A silent request's energy and time left, as a running site completes them for a driver that it does not know."""
    return _completed(progress.request.modes_kw[-1], delivered_wh(progress))


def known_arrival(request: Request, slot_hours: float) -> Arrival:
    if not request.silent:
        return Arrival(request.arrival, request.deadline - request.arrival, request.energy_kwh)
    needs = assumed_needs(Progress(request))
    return Arrival(request.arrival, needs.due_ms / MS_PER_HOUR / slot_hours, needs.remaining_wh / 1000)


@lru_cache(maxsize=4096)
def _completed(top_kw: float, taken_wh: int) -> messages.Request:
    return completed(messages.StatedRequest("r", (milli_up(top_kw),)), taken_wh)
