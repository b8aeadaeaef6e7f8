"""Chooses the slot length and modes for imported records: the paper's, or finer if those would distort the result."""

import math
import statistics
from collections import defaultdict
from collections.abc import Sequence

from sim_devices.scenarios.generate import MODES_KW
from site_studies.importers.records import Record

USUAL_SLOT_MINUTES = 30
USUAL_TOP_KW = 10.0
_PAPERS_KW = (*MODES_KW, 150.0, 350.0, 1000.0)
_RATINGS_KW = (11, 22, 50, 75, 100, 150, 200, 250, 300, 350, 400, 600, 1000)  # of chargers on sale
MOST_MODES = 25
COARSE = 1.15
TRIFLE = 0.01
ROUNDING_SHARE = 0.02  # the share of the energy that rounding to slots may shift, in stays with little slack
SHORT_STAY_S = 7200


def papers_modes_kw(average_kw: float) -> tuple[float, ...]:
    return _PAPERS_KW[: sum(kw < max(average_kw, USUAL_TOP_KW) for kw in _PAPERS_KW) + 1]


def fine_modes_kw(record: Record) -> tuple[float, ...]:
    """Return evenly stepped modes, up to the smallest charger that could have delivered the record's energy."""
    top_kw = int(_rating_kw(record))
    step_kw = next(kw for kw in (1, 2, 5, 10, 25, 50) if top_kw <= MOST_MODES * kw and not top_kw % kw)
    return tuple(map(float, range(step_kw, top_kw + 1, step_kw)))


def needs_fine_modes(records: Sequence[Record]) -> bool:
    """Whether, at some site, over 1 % of the energy would need one of the paper's modes far above its average."""
    surplus_kwh: dict[str, float] = defaultdict(float)
    for record in records:
        mode_kw = next((kw for kw in _PAPERS_KW if kw >= record.average_kw), math.inf)
        is_coarse = mode_kw >= USUAL_TOP_KW and mode_kw > COARSE * record.average_kw
        surplus_kwh[record.site] += record.energy_kwh * (is_coarse - TRIFLE)
    return max(surplus_kwh.values()) > 0


def fitting_slot_minutes(records: Sequence[Record], most_slots: float) -> float:
    """Return the longest slot that adds little rounding error.

    Slots go below 5 minutes only if most stays are short, since a plan's horizon would then not reach through a long
    stay.
    """
    pressed = [record for record in records if record.average_kw > _rating_kw(record) / 2]
    allowed_kwh = ROUNDING_SHARE * sum(record.energy_kwh for record in records)
    is_brief = statistics.median(record.stay_s for record in records) < SHORT_STAY_S
    choices = [m for m in (15, 10, 5, 2, 1)[: 5 if is_brief else 3] if USUAL_SLOT_MINUTES / m <= most_slots]
    for minutes in (USUAL_SLOT_MINUTES, *choices):
        if sum(record.energy_kwh * _rounding(record, 60 * minutes) for record in pressed) <= allowed_kwh:
            break
    return minutes


def _rating_kw(record: Record) -> float:
    return next((kw for kw in (USUAL_TOP_KW, *_RATINGS_KW) if kw >= record.average_kw), _RATINGS_KW[-1])


def _rounding(record: Record, slot_s: float) -> float:
    """Return the share by which rounding to slots changes the record's stay."""
    start_s = record.arrival.minute * 60 + record.arrival.second
    slots = max(1, math.floor((start_s + record.stay_s) / slot_s + 0.5) - math.floor(start_s / slot_s + 0.5))
    return min(1, abs(slots * slot_s / max(1, record.stay_s) - 1))
