"""The causes for which a trial lets an overload pass, and a count of how often and how long each was needed."""

from collections import Counter
from collections.abc import Collection, Iterable
from enum import StrEnum

from sim_devices.faults.building import STEP_MS

AT_MOST = " at most"  # ends the name of a count of which a summary gives the highest, not the sum
_TIMES, _TOTAL, _LONGEST = "times allowed: ", "ms allowed: ", "longest ms allowed: "


class Cause(StrEnum):
    """docs/faults.md states each of these."""

    NOISE = "within the meter's noise"
    READING_LOST = "a reading was lost"
    SITE_DOWN = "the site was down"
    CUT_OFF = "a device was cut off"
    DURING_CUT = "load rose during a cut"
    STARTING = "a car without a sensor was starting"
    DISOBEDIENT = "a car disobeyed"


class Allowances:
    def __init__(self, counts: Counter[str]) -> None:
        self._counts = counts
        self._lasted_ms: dict[Cause, int] = {}

    def use(self, causes: Collection[Cause]) -> None:
        """Call at every step, with the causes without which that step would have failed."""
        self._lasted_ms = {cause: self._lasted_ms.get(cause, 0) + STEP_MS for cause in causes}
        for cause, lasted_ms in self._lasted_ms.items():
            self._counts[_TIMES + cause] += lasted_ms == STEP_MS
            self._counts[_TOTAL + cause] += STEP_MS
            self._counts[_LONGEST + cause] = max(self._counts[_LONGEST + cause], lasted_ms)


def allowed_ms(counts: Counter[str], cause: Cause) -> int:
    return counts[_TOTAL + cause]


def summary(trials: Iterable[Counter[str]]) -> list[str]:
    """Lines for a reader: what happened in all trials together, and then each allowance that was used."""
    total, longest, seeds = Counter[str](), Counter[str](), Counter[str]()
    for counts in trials:
        total += counts
        longest |= counts
        seeds.update(counts.keys())
    events = [
        f"{longest[what] if what.endswith(AT_MOST) else n:,} {what}"
        for what, n in total.most_common()
        if not what.startswith((_TIMES, _TOTAL, _LONGEST))
    ]
    return [
        ", ".join(events),
        *(
            f"allowed, {cause}: {total[_TIMES + cause]:,} times in {seeds[_TIMES + cause]:,} seeds, "
            f"{total[_TOTAL + cause] / 1000:,.1f} s in all, at most {longest[_LONGEST + cause] / 1000:g} s"
            for cause in Cause
            if total[_TIMES + cause]
        ),
    ]
