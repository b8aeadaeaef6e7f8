"""The energy that a policy leaves late under a cap, found by replaying only the stretches in which the cap binds.

Where every car can have its top mode, every policy gives it that. So one replay without a cap shows which busy periods
a cap does not affect. That does not hold if a policy plans by cost or cars move, and then everything is replayed.
"""

import heapq
import math
from bisect import bisect_left
from collections import defaultdict
from functools import cached_property

from msgspec import Struct
from msgspec.structs import replace

from aggregator_service.scheduling.model import TOLERANCE_KWH, Policy
from aggregator_service.scheduling.modes import highest_fitting_kw
from aggregator_service.scheduling.policies import POLICIES
from sim_devices.replay.assumed import assumed_needs, known_arrival
from sim_devices.replay.offline import Replay
from sim_devices.scenarios.progress import Progress
from sim_devices.scenarios.scenario import Request, Scenario

HOPELESS = 3  # if least-laxity is late by this multiple of what is allowed, lookahead cannot be enough either


class Period(Struct):
    """A busy period: a stretch in which the site, without a cap, is never empty."""

    requests: list[Request]
    start: int
    end: int
    peak_kw: float = 0  # other load included
    late_kwh: float = 0


def with_cap(scenario: Scenario, cap_kw: float) -> Scenario:
    return replace(scenario, sites=tuple(replace(site, cap_kw=cap_kw) for site in scenario.sites))


def each_site(scenario: Scenario) -> list[Scenario]:
    """Split the scenario into one for each site that has requests."""
    requests = defaultdict[str, list[Request]](list)
    for request in scenario.requests:
        requests[request.site].append(request)
    used = (site for site in scenario.sites if site.id in requests)
    return [replace(scenario, sites=(site,), routes=(), requests=tuple(requests[site.id])) for site in used]


def due_kwh(scenario: Scenario) -> float:
    return sum(request.need_kwh for request in scenario.requests if request.deadline <= scenario.slots)


class Lateness:
    def __init__(self, scenario: Scenario) -> None:
        """Busy periods can be skipped only if `scenario` has a single site."""
        self.scenario = scenario

    @cached_property
    def periods(self) -> list[Period]:
        scenario, hours, periods = self.scenario, self.scenario.slot_hours, list[Period]()
        loads_kw, sites = defaultdict[tuple[str, int], float](float), {site.id: site for site in scenario.sites}
        for request in sorted(scenario.requests, key=lambda request: request.arrival):
            if not periods or request.arrival >= periods[-1].end:
                periods.append(Period([], request.arrival, request.arrival))
            period, progress, late_kwh = periods[-1], Progress(request), request.need_kwh
            for slot in range(request.arrival, scenario.leaves_at(request)):
                mode_kw = _top_useful_kw(progress, hours)
                progress.draw(mode_kw, hours)
                loads_kw[request.site, slot] += mode_kw
                period.peak_kw = max(
                    period.peak_kw, loads_kw[request.site, slot] + max(0, sites[request.site].other_at(slot))
                )
                late_kwh = progress.remaining_kwh if slot < request.deadline else late_kwh
                period.end = max(period.end, slot + 1)
                if not progress.remaining_kwh:
                    break
            period.requests.append(request)
            period.late_kwh += late_kwh * (request.deadline <= scenario.slots)
        return periods

    @property
    def peak_kw(self) -> float:
        """The peak load with no management."""
        return max((period.peak_kw for period in self.periods), default=0)

    @property
    def least_kwh(self) -> float:
        return sum(period.late_kwh for period in self.periods)

    def late_kwh(self, case: Scenario, policy: Policy, enough_kwh: float = math.inf) -> float:
        """Return the late energy of `case`, which is the scenario with a cap.

        The replay stops early, with the total so far, once that exceeds `enough_kwh`.
        """
        if len(case.sites) > 1 or (case.has_money and policy.name == "lookahead"):
            return self._replay(case, policy, set(range(len(self.periods))), enough_kwh).late_kwh
        site = case.sites[0]
        bound = {n for n, period in enumerate(self.periods) if site.circuits or period.peak_kw > site.cap_at(0) + 1e-9}
        if policy.name != "lookahead" or any(request.silent for request in case.requests):
            return self._replay(case, policy, bound, enough_kwh).late_kwh
        # lookahead is slow, so where both know the deadlines, it is assumed to be on time wherever least-laxity is.
        screen = self._replay(case, POLICIES["least-laxity"], bound, HOPELESS * enough_kwh)
        if screen.late_kwh > HOPELESS * enough_kwh:
            return screen.late_kwh
        return self._replay(case, policy, bound & screen.late_periods(), enough_kwh).late_kwh

    def _replay(self, case: Scenario, policy: Policy, chosen: set[int], enough_kwh: float) -> "_Run":
        """Replay the chosen periods, and any later periods that they run into."""
        run = _Run(case, policy, enough_kwh)
        for number, period in enumerate(self.periods):
            run.play_until(period.start)
            if run.late_kwh > enough_kwh:
                break
            if number in chosen or run.is_busy:
                run.take(number, period)
            else:
                run.pass_over(period)
        run.play_until(case.slots)
        return run


class _Run:
    def __init__(self, case: Scenario, policy: Policy, enough_kwh: float) -> None:
        self.late_kwh = 0.0
        self._case, self._enough_kwh, self._slot = case, enough_kwh, 0
        self._replay = Replay(replace(case, requests=()), policy)
        self._due: list[tuple[int, str, Progress]] = []
        self._stretch: list[int] = []  # the periods since the site was last empty
        self._late_stretches: list[list[int]] = []
        self._passed: list[Request] = []
        is_one_limit = len(case.sites) == 1 and not case.sites[0].circuits
        self._is_plain = is_one_limit and not case.has_money and policy.name != "lookahead"

    @property
    def is_busy(self) -> bool:
        return bool(self._replay.busy or self._replay.coming)

    def late_periods(self) -> set[int]:
        return {number for stretch in self._late_stretches for number in stretch}

    def pass_over(self, period: Period) -> None:
        self.late_kwh += period.late_kwh
        self._passed += period.requests

    def take(self, number: int, period: Period) -> None:
        if not self.is_busy:
            self._stretch = []
        self._stretch.append(number)
        for r in self._passed if self._replay.policy.moves == "reserve" else ():
            self._replay.sites[r.site].history.add(known_arrival(r, self._case.slot_hours))
        self._passed = []
        for request in period.requests:
            self.play_until(request.arrival)
            self._replay.coming[request.arrival].append(progress := Progress(request))
            if request.deadline <= self._case.slots:
                heapq.heappush(self._due, (request.deadline, request.id, progress))

    def play_until(self, end: int) -> None:
        replay, due = self._replay, self._due
        while self._slot < end and self.is_busy and self.late_kwh <= self._enough_kwh:
            if (slot := self._slot if replay.busy else min(replay.coming)) >= end:
                break
            if not (self._is_plain and slot not in replay.coming and self._serve_alone(slot)):
                replay.play(slot)
            self._slot = slot + 1
            while due and (due[0][0] <= self._slot or not self.is_busy):
                if late_kwh := heapq.heappop(due)[2].remaining_kwh:
                    self.late_kwh += late_kwh
                    self._late_stretches += [self._stretch] * (self._late_stretches[-1:] != [self._stretch])
        replay.rows.clear()

    def _serve_alone(self, slot: int) -> bool:
        """Fast path for the usual case of a car alone at its site: give it the most that fits. False if not taken."""
        (site,) = self._replay.sites.values()
        if len(site.present) != 1 or (progress := next(iter(site.present.values()))).request.departure:
            return False
        request, hours = progress.request, self._case.slot_hours
        top_kw = _top_useful_kw(progress, hours)
        progress.draw(highest_fitting_kw(request.modes_kw, min(top_kw, site.site.left_kw(slot))), hours)
        if not progress.remaining_kwh:
            site.note_full(progress, slot + 1)
            self._replay.busy.clear()
        return True


def _top_useful_kw(progress: Progress, hours: float) -> float:
    """The highest mode that a policy finds useful, by the energy that was stated or is assumed."""
    modes_kw, remaining_kwh = progress.request.modes_kw, progress.remaining_kwh + progress.unneeded_kwh
    if progress.request.silent:
        remaining_kwh = assumed_needs(progress).remaining_wh / 1000
    return modes_kw[bisect_left(modes_kw, (remaining_kwh - TOLERANCE_KWH) / hours, 0, len(modes_kw) - 1)]
