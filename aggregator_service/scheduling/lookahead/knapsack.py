"""Choosing one mode for each request from ranked steps: greedily, and then by swaps that fill a gap."""

from msgspec import Struct

from aggregator_service.circuits.tree import Wiring
from aggregator_service.scheduling.headroom import Headroom
from aggregator_service.scheduling.model import TOLERANCE_KW

WORTHWHILE_GAP = 0.01  # of the cap
MAX_SWAPS = 8
MARGIN_STEPS = 24  # swaps involve only this many steps on either side of the first that did not fit


class Tier:
    """A step's priority class, most pressing first. Plain integers, since an enum is slow to look up and to sort."""

    OVERDUE = 0  # late, and waiting longer would set the loss
    MUST = 1  # the request would be late without this step
    CHANGE = 2  # needed now to finish without waste
    AHEAD = 3  # work for later deadlines, so that the site does not stand idle before them
    LAXITY = 4
    DEFERRED = 5  # late, but no later than others will be anyway
    WASTEFUL = 6


class Step(Struct, gc=False, order=True):
    """A raise from one mode of a request to the next. Steps sort most pressing first."""

    tier: int
    rank: float  # within the tier
    number: int  # the request's index
    mode_kw: float  # the mode after the step
    added_kw: float


def choose(steps: list[Step], settled: dict[int, float], usable_kw: list[float], cap_kw: float) -> dict[int, float]:
    """Return the chosen mode by request index, beginning with the `settled` ones, which `cap_kw` leaves out.

    `usable_kw` is the most that each request can use in this slot.
    """
    steps.sort()
    spare_kw = cap_kw + TOLERANCE_KW
    misfit = _take(steps, settled.copy(), spare_kw, stop_at_misfit=True)[1]
    margin = max(0, misfit - MARGIN_STEPS)
    spare_kw = _take(steps[:margin], settled, spare_kw)[0]
    best = settled.copy()
    if _take(steps[margin:], best, spare_kw)[0] <= WORTHWHILE_GAP * cap_kw:
        return best

    def used_kw(modes_kw: dict[int, float]) -> float:
        return sum(min(kw, usable_kw[number]) for number, kw in modes_kw.items())

    # Put a step that was left out ahead of those that are no more pressing, and see whether more power gets used.
    open_steps, greedy, most_kw = steps[margin:], best, used_kw(best)
    left_out = [
        s for s in open_steps[: 2 * MARGIN_STEPS] if s.mode_kw > greedy.get(s.number, 0) and s.tier < Tier.WASTEFUL
    ]
    for step in left_out[:MAX_SWAPS]:
        pressing = sum(other.tier < min(step.tier, Tier.AHEAD) for other in open_steps)
        trial = settled.copy()
        _take([*open_steps[:pressing], step, *open_steps[pressing:]], trial, spare_kw)
        if (trial_kw := used_kw(trial)) > most_kw + WORTHWHILE_GAP * cap_kw:
            best, most_kw = trial, trial_kw
    return best


def choose_on_fuses(
    steps: list[Step], modes_kw: dict[int, float], wirings: list[Wiring | None], room: Headroom
) -> dict[int, float]:
    """Choose modes greedily within the fuses.

    No swaps are tried, since a gap under the cap means nothing once fuses are the limit.
    """
    steps.sort()
    for step in steps:
        added_kw, wiring = step.mode_kw - modes_kw.get(step.number, 0.0), wirings[step.number]
        if 0 < added_kw <= room.for_kw(wiring, added_kw) + TOLERANCE_KW:
            room.take(wiring, added_kw)
            modes_kw[step.number] = step.mode_kw
    return modes_kw


def _take(
    steps: list[Step], modes_kw: dict[int, float], spare_kw: float, *, stop_at_misfit: bool = False
) -> tuple[float, int]:
    """Take each step that fits. Returns the power left, and how many steps were looked at."""
    for index, step in enumerate(steps):
        added_kw = step.mode_kw - modes_kw.get(step.number, 0.0)
        if 0 < added_kw <= spare_kw:
            spare_kw -= added_kw
            modes_kw[step.number] = step.mode_kw
        elif stop_at_misfit and added_kw > 0:
            return spare_kw, index
    return spare_kw, len(steps)
