"""Offline replay: the live system's policies and move rules, slot by slot, without a network."""

from collections import defaultdict
from collections.abc import Callable

from aggregator_service.scheduling.model import Plan, Policy
from sim_devices.replay.assumed import known_arrival
from sim_devices.replay.offline_moves import late_moves, reserved_moves
from sim_devices.replay.offline_site import OfflineSite, slot_ms
from sim_devices.scenarios.progress import Progress
from sim_devices.scenarios.scenario import Route, Scenario
from sim_devices.scenarios.schedule import Row
from sim_devices.scenarios.score import BrokenRuleError


def replay(scenario: Scenario, policy: Policy, on_slot: Callable[[int], None] | None = None) -> list[Row]:
    """The schedule that `policy` makes. Slots and sites with no waiting request are skipped."""
    run = Replay(scenario, policy)
    for slot in range(scenario.slots):
        if run.busy or slot in run.coming or slot + 1 in run.leaving:
            run.play(slot)
            if on_slot:
                on_slot(slot + 1)
    return run.rows


class Replay:
    def __init__(self, scenario: Scenario, policy: Policy) -> None:
        self.scenario, self.policy = scenario, policy
        routes = scenario.routes_from()
        self.sites = {site.id: OfflineSite(site, routes[site.id], scenario) for site in scenario.sites}
        self.slot_ms = slot_ms(scenario)
        self.rows: list[Row] = []
        self.busy: dict[str, OfflineSite] = {}
        self.coming: dict[int, list[Progress]] = defaultdict(list)  # by the slot in which they reach a site
        self.leaving: dict[int, list[Progress]] = defaultdict(list)
        for request in scenario.requests:
            self.coming[request.arrival].append(Progress(request))

    def play(self, slot: int) -> None:
        for progress in self.coming.pop(slot, ()):
            request, site = progress.request, self.sites[progress.site]
            if request.arrival == slot and self.policy.moves == "reserve":
                site.history.add(known_arrival(request, self.scenario.slot_hours))
            if request.arrival == slot and request.departure:
                self.leaving[request.departure].append(progress)
            if slot < self.scenario.leaves_at(request):
                site.present[request.id] = progress
                progress.wiring = request.wiring_at(site.site, has_moved=progress.has_moved)
                self.busy[progress.site] = site
        snapshots = {id: site.snapshot(slot) for id, site in self.busy.items()}
        moving = self.policy.moves if self.scenario.routes else "never"
        if moving == "reserve":  # moves come first, so that departing devices' power goes to others
            moves = reserved_moves(self.sites, snapshots, slot, self.slot_ms)
            left = {self._start_move(progress, route, slot) for progress, route in moves}
            snapshots |= {id: self.sites[id].snapshot(slot) for id in left}
        plans = {id: self.policy.plan(snapshot) for id, snapshot in snapshots.items()}
        if moving == "when_late":
            for progress, route in late_moves(self.sites, plans, slot, self.slot_ms):
                self._start_move(progress, route, slot)
        for id, plan in plans.items():
            self._draw(id, plan, slot)
        for progress in self.leaving.pop(slot + 1, ()):
            self.sites[progress.site].note_departure(progress, slot + 1)
        self.busy = {id: site for id, site in self.busy.items() if site.present}

    def _start_move(self, progress: Progress, route: Route, slot: int) -> str:
        """Send a device along `route`. Returns the id of the site that it leaves."""
        self.rows.append(Row(slot, progress.request.id, route.origin, 0.0, route.to))
        del self.sites[route.origin].present[progress.request.id]
        progress.move(route, slot)
        self.coming[progress.ready].append(progress)
        return route.origin

    def _draw(self, site: str, plan: Plan, slot: int) -> None:
        here, hours = self.sites[site].present, self.scenario.slot_hours
        taken_kwh = 0.0
        for id, progress in here.items():
            if progress.mode_kw and not plan.get(id):
                progress.pauses += 1
            progress.mode_kw = 0.0
        for id, mode_kw in plan.items():
            if not mode_kw:
                continue
            if (served := here.get(id)) is None:
                raise BrokenRuleError(f"slot {slot}: the plan for {site!r} names {id!r}, which is not there")
            taken_kwh += served.remaining_kwh
            served.draw(mode_kw, hours)
            taken_kwh -= served.remaining_kwh
            self.rows.append(Row(slot, id, site, mode_kw))
            if not served.remaining_kwh:
                self.sites[site].note_full(served, slot + 1)
        if market := self.sites[site].market:
            market.peak_kw = max(market.peak_kw, self.sites[site].site.other_at(slot) + taken_kwh / hours)
