"""A site's past visits, and the odds of a new car that follow from those like it.

A statement, the card's past and the site's past are all weighed here. What the driver stated is scaled by how like
statements turned out. What the driver left open is taken from visits at a like time of day and week. The same card's
visits count most.
"""

import math
from collections.abc import Iterable
from functools import cached_property
from itertools import pairwise

import numpy as np
from msgspec import Struct
from msgspec.structs import replace

from aggregator_service.protocol.accounts import card_of
from aggregator_service.scheduling.car_odds import MIDDLES, NEVER, CarOdds
from aggregator_service.scheduling.cost_forecast import Series

MAX_VISITS = 20_000
WEIGHED_VISITS = 1500  # the site's latest; a card's own count however old they are
OWN_VISITS = 60
PUNCTUAL_HOURS = 0.08  # a car that leaves this close to its stated time says nothing against statements
OVERLAP_HOURS = 0.25  # a shorter overlap of a tag's visits may come from a charger's clock
SHARED_OVERLAPS = 2
LONGEST_GAP_DAYS = 5
SITE_WEIGHT = 1.5  # the site's visits together count as this many of the card's own
PRIOR_VISITS = 3  # the weight of what a site assumes before it has seen any car
PRIOR_FADES = 6  # that weight has halved after this many visits
HOUR_WIDTH = 2.0  # of likeness in the time of day
OWN_HOUR_WIDTH = 1.5
STATED_WIDTH = 0.35  # of likeness in the logarithm of a stated stay or energy
OTHER_DAY = 0.1  # the weight of a visit where one day, or the next, is a day of rest and the other is not
UNLIKE = 0.005  # the least weight of a visit
UNLIKE_STATED = 0.03  # the same for how a statement turned out, which depends less on the time
CLOCK_STAYS_H = (1, 4)  # shorter stays repeat as a length of time, longer ones as a time of departure
# What a new site assumes: the shares of a stated stay and energy, and hours and kWh where nothing is stated.
PRIOR_STAY_SHARES = np.array([0.25, 0.5, 0.75, *[1.0] * 13])
PRIOR_NEED_SHARES = np.ones(1)
PRIOR_STAYS_H = np.array([0.5, 1, 1.5, 2, 3, 4, 5, 6, 8, 10, 14, 24])
PRIOR_NEEDS_KWH = np.array([4, 7, 10, 14, 20, 28, 40.0])


class Visit(Struct, frozen=True, array_like=True, gc=False):
    arrived_h: float  # on the site's clock, in hours since 1970
    stay_h: float  # until the car left, or until its request ended if the device cannot tell
    need_kwh: float
    top_kw: float
    tag: str = ""
    stated_h: float = 0  # 0 if the driver stated no deadline
    stated_kwh: float = 0
    has_left: bool = True  # False if the device cannot tell


def is_rest_day(hour: "float | Series") -> "bool | np.ndarray":
    """Saturday or Sunday."""
    return (hour // 24 + 3) % 7 >= 5


def recent_days(arrival_days: Series, today: int, count: int) -> list[int]:
    """The latest days before today on which the site was in use. A long gap, as after imported records, is skipped."""
    used = [int(day) for day in np.unique(arrival_days) if day < today][-count:]
    spans = zip(used, [*used[1:], today], strict=False)
    return [
        day for first, then in spans for day in range(first, then if then - first <= LONGEST_GAP_DAYS else first + 1)
    ][-count:]


class Columns:
    """Visits as one array for each figure."""

    def __init__(self, rows: np.ndarray) -> None:
        self.arrived_h, self.stay_h, self.need_kwh, self.top_kw, self.stated_h, self.stated_kwh = rows[:6]
        self.stay_share, self.need_share, self.log_h, self.log_kwh, self.day_kind, self.left_after_h = rows[6:]


def _row(visit: Visit) -> tuple[float, ...]:
    stated_h, stated_kwh = visit.stated_h or 1, visit.stated_kwh or 1
    left_after_h = visit.stay_h if visit.has_left else NEVER
    is_punctual = abs(visit.stay_h - stated_h) < PUNCTUAL_HOURS
    return (
        *(visit.arrived_h, visit.stay_h, visit.need_kwh, visit.top_kw, visit.stated_h, visit.stated_kwh),
        (stated_h if is_punctual else left_after_h) / stated_h if visit.has_left else math.inf,
        min(1, visit.need_kwh / stated_kwh),
        math.log(stated_h),
        math.log(stated_kwh),
        _day_kind(visit.arrived_h),
        left_after_h,
    )


def _is_shared(visits: list[Visit]) -> bool:
    """Whether several cars use a tag, as with the fixed tag of chargers that ask for no card."""
    overlaps_h = (min(one.arrived_h + one.stay_h - then.arrived_h, then.stay_h) for one, then in pairwise(visits))
    return sum(hours > OVERLAP_HOURS for hours in overlaps_h) >= SHARED_OVERLAPS


def _day_kind(hour: float) -> int:
    """Whether the day is a day of rest, or for an arrival from 15:00 on, whether the next day is."""
    return int(is_rest_day(hour + 9))


class Visits:
    def __init__(self, visits: Iterable[Visit] = ()) -> None:
        self.all: list[Visit] = []  # in the order in which they ended
        self.count = 0  # of all that were ever added
        self._rows = np.empty((12, 256))
        self._of_tag: dict[str, list[Visit]] = {}
        self._odds: dict[tuple[object, ...], tuple[list[float], list[float]]] = {}
        for visit in visits:
            self.add(visit)

    def add(self, visit: Visit) -> None:
        if len(self.all) >= MAX_VISITS:
            self.replace_all(self.all[MAX_VISITS // 10 :])
        if len(self.all) == self._rows.shape[1]:
            self._rows = np.concatenate((self._rows, self._rows), axis=1)
        self._rows[:, len(self.all)] = _row(visit)
        self.all.append(visit)
        self.count += 1
        if visit.tag:
            self._of_tag[card_of(visit.tag)] = [*self.of_card(visit.tag), visit][-OWN_VISITS:]
        self._odds.clear()
        self.__dict__.pop("latest", None)

    def forget_card(self, tag: str) -> None:
        """The card's visits stay as the site's, without the card."""
        for index, visit in enumerate(self.all):
            if card_of(visit.tag) == card_of(tag):
                self.all[index] = replace(visit, tag="")
        self._of_tag.pop(card_of(tag), None)
        self._odds.clear()

    def of_card(self, tag: str) -> list[Visit]:
        return self._of_tag.get(card_of(tag), [])

    def cards(self) -> Iterable[str]:
        return [visits[-1].tag for visits in self._of_tag.values()]

    @cached_property
    def latest(self) -> Columns:
        return self.last(WEIGHED_VISITS)

    def last(self, count: int) -> Columns:
        return Columns(self._rows[:, max(0, len(self.all) - count) : len(self.all)])

    def odds(self, arrived_h: float, tag: str, stated_h: float | None, stated_kwh: float | None) -> CarOdds:
        """Cars that are alike share the work, so that thousands can come at once."""
        own, hour = self.of_card(tag), round(arrived_h * 4) / 4
        log_h, log_kwh = (None if x is None else round(math.log(max(x, 0.01)) * 8) / 8 for x in (stated_h, stated_kwh))
        if (key := (tag if own else "", hour, log_h, log_kwh)) not in self._odds:
            self._odds[key] = self._weigh(own, hour, log_h, log_kwh)
        stays, needs = self._odds[key]
        return CarOdds(
            stays_h=stays if stated_h is None else [min(NEVER, share * max(stated_h, 0.01)) for share in stays],
            needs_kwh=needs if stated_kwh is None else [share * stated_kwh for share in needs],
            has_deadline=stated_h is not None,
            stated_kwh=stated_kwh or 0,
            own_visits=0 if _is_shared(own) else len(own),
        )

    def _weigh(
        self, own: list[Visit], hour: float, log_h: float | None, log_kwh: float | None
    ) -> tuple[list[float], list[float]]:
        """The distributions of the stay and of the need; as shares where they were stated."""
        site = _evidence(self.latest, HOUR_WIDTH, hour, log_h, log_kwh)
        card = (
            _evidence(Columns(np.array([_row(v) for v in own]).T), OWN_HOUR_WIDTH, hour, log_h, log_kwh)
            if own
            else None
        )
        priors = (
            PRIOR_STAYS_H if log_h is None else PRIOR_STAY_SHARES,
            PRIOR_NEEDS_KWH if log_kwh is None else PRIOR_NEED_SHARES,
        )
        stays, needs = (_quantiles(priors[n], site[n], card[n] if card else None) for n in range(2))
        return stays, needs

    def replace_all(self, visits: list[Visit]) -> None:
        count, self.all, self._of_tag = self.count + max(0, len(visits) - len(self.all)), [], {}
        for visit in visits:
            self.add(visit)
        self.count = count


Weighted = tuple[Series, Series]  # values, and their weights


def _evidence(
    past: Columns, hour_width: float, hour: float, log_h: float | None, log_kwh: float | None
) -> tuple[Weighted, Weighted]:
    """What each visit says of the new car's stay and of its need, and how like the new car it was."""
    later_h = (past.arrived_h - (hour - 12)) % 24 - 12
    unlikeness = (later_h / hour_width) ** 2
    if log_h is not None:
        unlikeness = unlikeness / 4 + ((past.log_h - log_h) / STATED_WIDTH) ** 2
    if log_kwh is not None:
        unlikeness += ((past.log_kwh - log_kwh) / (2 * STATED_WIDTH)) ** 2
    weights = (np.exp(-0.5 * unlikeness) + (UNLIKE if log_h is None else UNLIKE_STATED)) * np.where(
        past.day_kind == _day_kind(hour), 1, OTHER_DAY
    )
    if log_h is None:
        by_clock = np.interp(past.stay_h, CLOCK_STAYS_H, (0, 1))
        stays = np.maximum(past.stay_h + by_clock * later_h, past.stay_h / 4), weights * (past.left_after_h < NEVER)
    else:
        stays = past.stay_share, weights * (past.stated_h > 0)
    return stays, (past.need_kwh, weights) if log_kwh is None else (past.need_share, weights * (past.stated_kwh > 0))


def _quantiles(prior: Series, site: Weighted, card: Weighted | None) -> list[float]:
    prior_weight = PRIOR_VISITS * PRIOR_FADES / (PRIOR_FADES + np.count_nonzero(site[1]))
    parts = [(prior, np.full(len(prior), prior_weight / len(prior))), site]
    if card:
        parts.append((card[0], card[1] * (prior_weight + site[1].sum()) / SITE_WEIGHT))
    values, weights = np.concatenate([part[0] for part in parts]), np.concatenate([part[1] for part in parts])
    order = values.argsort()
    below = weights[order].cumsum()
    quantiles: list[float] = values[order[below.searchsorted(MIDDLES * below[-1])]].tolist()
    return quantiles
