"""For an operator: the smallest supply that one site needs, and its bill, with Gridhop and without."""

import math

from msgspec import Struct
from msgspec.structs import replace

from aggregator_service.protocol.units import MS_PER_HOUR
from aggregator_service.scheduling.model import Plan, Policy, Snapshot, Waiting
from aggregator_service.scheduling.modes import fill
from aggregator_service.scheduling.policies import POLICIES
from aggregator_service.site.requests.assumed_needs import USUAL_ENERGY_WH, USUAL_TIME_MS
from sim_devices.replay.offline import replay
from sim_devices.scenarios.scenario import Scenario
from sim_devices.scenarios.score import score
from site_studies.sizing.lateness import Lateness, due_kwh
from site_studies.sizing.search import grid_kw, smallest_kw

HOURS_A_YEAR = 8766
FUSES_A = (6, 10, 13, 16, 20, 25, 32, 35, 40, 50, 63, 80, 100, 125, 160, 200, 250, 315, 400, 500, 630, 800, 1000, 1250)
MAX_A = 100_000
CHECK_STEP = 1.1


class Need(Struct, frozen=True):
    kw: float
    fuse_a: int  # on each of three phases
    on_time: float  # the share of the energy
    yearly_bill: float | None  # what charging adds to the bill; None without prices


class SiteSupply(Struct, frozen=True):
    site: str
    requests: int
    energy_kwh: float
    is_as_typed: bool  # the requests are what drivers typed, and not what really happened
    unmanaged: Need
    equal_share: Need
    gridhop: Need
    nothing_stated: Need
    silent_requests: int  # the requests whose drivers state nothing


def site_supply(scenario: Scenario, wanted: float) -> SiteSupply:
    """Size the supply of a scenario with one site. Energy that would be late with any supply is not counted."""
    study = _Study(scenario, wanted)
    guess_kw = study.smallest_kw(POLICIES["least-laxity"], None)
    equal_kw = study.smallest_kw(POLICIES["equal-share"], guess_kw)
    stated = [request for request in scenario.requests if not request.silent]
    is_as_typed = any(r.full_kwh or r.departure not in (None, r.deadline) for r in stated)
    silent_requests = len(scenario.requests) - len(stated)
    if scenario.has_money:
        gridhop = study.checked(equal_kw if is_as_typed or silent_requests else guess_kw)
    else:
        gridhop = study.need(POLICIES["lookahead"], study.smallest_kw(POLICIES["lookahead"], guess_kw))
    return SiteSupply(
        site=scenario.sites[0].id,
        requests=len(scenario.requests),
        energy_kwh=round(sum(request.need_kwh for request in scenario.requests), 3),
        is_as_typed=is_as_typed,
        unmanaged=study.need(POLICIES["earliest-deadline"], study.top_kw),
        equal_share=study.need(POLICIES["equal-share"], equal_kw),
        gridhop=gridhop,
        nothing_stated=study.need(NOTHING_STATED, study.smallest_kw(NOTHING_STATED, equal_kw)) if stated else gridhop,
        silent_requests=silent_requests,
    )


def _plan_with_nothing_stated(site: Snapshot) -> Plan:
    """Plan by least laxity first, with the energy and deadline that a live site assumes for an unknown driver."""

    def laxity_hours(request: Waiting) -> float:
        had_kwh = request.energy_kwh - request.remaining_kwh
        hours = max(1, (USUAL_ENERGY_WH / 1000 - had_kwh) / request.modes_kw[-1])
        return max(USUAL_TIME_MS / MS_PER_HOUR, 2 * hours) - hours

    return fill(site, laxity_hours)


NOTHING_STATED = Policy("nothing-stated", _plan_with_nothing_stated)


class _Study:
    def __init__(self, scenario: Scenario, wanted: float) -> None:
        self._scenario, self._site, self._lateness = scenario, scenario.sites[0], Lateness(scenario)
        self._wanted, self._total_kwh, self._step_kw = wanted, due_kwh(scenario), grid_kw(scenario)
        self._allowed_kwh = self._lateness.least_kwh + (1 - wanted) * self._total_kwh + 1e-6
        self._late_kwh: dict[tuple[str, float], float] = {}
        self._is_uneven = any(len(request.phases) < 3 or request.amps_per_kw for request in scenario.requests)
        self.top_kw = self._unmanaged_kw()

    def smallest_kw(self, policy: Policy, guess_kw: float | None) -> float:
        def is_enough(kw: float) -> bool:
            self._late_kwh[policy.name, kw] = self._lateness.late_kwh(self._with(kw), policy, self._allowed_kwh)
            return self._late_kwh[policy.name, kw] <= self._allowed_kwh

        return min(self.top_kw, smallest_kw(is_enough, self.top_kw, self._step_kw, guess_kw) or self.top_kw)

    def checked(self, guess_kw: float) -> Need:
        """Return lookahead's need at a site with prices.

        A full search would be slow, so a guess is raised until it is enough.
        """
        need = self.need(POLICIES["lookahead"], guess_kw)
        if (1 - need.on_time) * self._total_kwh <= self._allowed_kwh:
            return need
        # Cars that leave while the policy waits for lower prices are not the supply's fault.
        unlimited = self.need(POLICIES["lookahead"], self.top_kw)
        while need.on_time < unlimited.on_time - (1 - self._wanted) and need.kw * CHECK_STEP < self.top_kw:
            need = self.need(POLICIES["lookahead"], math.ceil(need.kw * CHECK_STEP * 10) / 10)
        return need if need.on_time >= unlimited.on_time - (1 - self._wanted) else unlimited

    def need(self, policy: Policy, kw: float) -> Need:
        case, bill, late_kwh = self._with(kw), None, self._late_kwh.get((policy.name, kw), math.inf)
        if self._site.is_priced:
            result = score(case, replay(case, policy))
            bill, late_kwh = round(result.cost * HOURS_A_YEAR / self._recorded_hours(), 2), result.late_kwh
        elif late_kwh > self._allowed_kwh:
            late_kwh = self._lateness.late_kwh(case, policy)
        amps = kw * 1000 / 3 / self._site.volts
        fuse_a = next((rating for rating in FUSES_A if rating >= amps - 1e-6), 100 * math.ceil(amps / 100))
        return Need(kw, fuse_a, 1 - late_kwh / self._total_kwh if self._total_kwh else 1.0, bill)

    def _recorded_hours(self) -> float:
        """Return the hours from the first arrival to the last, in whole days."""
        arrivals = [request.arrival * self._scenario.slot_hours // 24 for request in self._scenario.requests]
        return 24 * (max(arrivals) - min(arrivals) + 1)

    def _unmanaged_kw(self) -> float:
        """Return the supply needed with no management. With uneven phases, that is three times the fullest phase."""
        peak_kw, site = self._lateness.peak_kw, self._site
        if site.circuits and self._is_uneven:
            requests, amps = {request.id: request for request in self._scenario.requests}, dict[object, float]()
            for row in replay(self._with(1e6), POLICIES["earliest-deadline"]):
                wiring = requests[row.request].wiring_at(site, has_moved=False)
                for phase in wiring.phases if wiring else ():
                    other_a = max(0, site.other_at(row.slot)) * 1000 / 3 / site.volts
                    amps[row.slot, phase] = amps.get((row.slot, phase), other_a) + row.kw * (
                        wiring.amps_per_kw if wiring else 0
                    )
            peak_kw = 3 * site.volts * max(amps.values(), default=0) / 1000
        return max(0.1, math.ceil(round(10 * max(peak_kw, site.own_peak_kw), 6)) / 10)

    def _with(self, kw: float) -> Scenario:
        """Return the scenario with a supply of `kw`, and a main fuse to match.

        With even loads and no branches the fuse is left out, since the cap says the same.
        """
        site = replace(self._site, cap_kw=kw, circuits=())
        if len(self._site.circuits) > 1 or (
            self._site.circuits and (self._is_uneven or any(r.circuit for r in self._scenario.requests))
        ):
            main, *branches = self._site.circuits
            site = replace(site, circuits=(replace(main, max_a=min(MAX_A, kw * 1000 / 3 / site.volts)), *branches))
        return replace(self._scenario, sites=(site,))
