"""How statements have turned out, in the summary that policies of a user's own read from a snapshot."""

import math
from collections.abc import Iterator, Mapping

import numpy as np

from aggregator_service.scheduling.cost_forecast import STEPS, Driver, Series
from aggregator_service.scheduling.history.visits import PRIOR_NEED_SHARES, PRIOR_STAY_SHARES, PRIOR_VISITS, Visits

_SHARES = np.linspace(0, 1, STEPS + 1)


class StatedShares(Mapping[str, Driver]):
    """The site's curves, and as a mapping each card's record against them."""

    def __init__(self, visits: Visits) -> None:
        past, self._visits = visits.latest, visits
        self.staying = _reaching(past.stay_share[past.stated_h > 0], PRIOR_STAY_SHARES)
        self.taking = _reaching(past.need_share[past.stated_kwh > 0], PRIOR_NEED_SHARES)

    def __getitem__(self, tag: str) -> Driver:
        if not (own := self._visits.of_card(tag)):
            raise KeyError(tag)
        stays = [visit.stay_h / visit.stated_h for visit in own if visit.stated_h and visit.has_left]
        needs = [visit.need_kwh / visit.stated_kwh for visit in own if visit.stated_kwh]
        return Driver(*_early(stays, self.staying), *_early(needs, self.taking))

    def __iter__(self) -> Iterator[str]:
        return iter(self._visits.cards())

    def __len__(self) -> int:
        return sum(1 for _ in self)


def _reaching(shares: Series, prior: Series) -> Series:
    """The share of cars that reach each step."""
    seen, assumed = (len(each) - np.sort(each).searchsorted(_SHARES - 1e-3) for each in (shares, prior))
    curve: Series = (seen + PRIOR_VISITS * assumed / len(prior)) / (len(shares) + PRIOR_VISITS)
    return curve


def _early(shares: list[float], curve: Series) -> tuple[float, float]:
    """How many of these ended early, and how many would have by the site's curve."""
    return sum(share < 1 - 1e-3 for share in shares), -sum(math.log(np.interp(s, _SHARES, curve)) for s in shares)
