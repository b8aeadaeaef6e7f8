"""Offline replay: the live system's policies and move rules, slot by slot, without a network."""

from collections import defaultdict
from collections.abc import Callable

from aggregator_service.scheduling.model import Plan, Policy, Snapshot, Waiting
from aggregator_service.units import milli_down, milli_up
from device_firmware.move_rules import Neighbour, choose_when_late
from device_firmware.request import Request as DeviceRequest
from sim_devices.progress import Progress
from sim_devices.scenario import Scenario
from sim_devices.schedule import Row
from sim_devices.score import BrokenRuleError


def slot_ms(scenario: Scenario) -> int:
    return round(scenario.slot_minutes * 60_000)


def device_request(progress: Progress, request_id: str, due_ms: int) -> DeviceRequest:
    """The request as the firmware holds it."""
    request = progress.request
    return DeviceRequest(
        {
            "id": request_id,
            "energy_wh": max(1, milli_up(request.energy_kwh)),
            "remaining_wh": max(1, milli_up(progress.remaining_kwh)),
            "due_ms": due_ms,
            "modes_w": sorted({milli_up(kw) for kw in request.modes_kw}),
            "criticality": request.criticality,
            "mobile": request.mobile,
            "onboard_wh": max(0, milli_down(progress.onboard_kwh)),
        }
    )


def replay(scenario: Scenario, policy: Policy, on_slot: Callable[[int], None] | None = None) -> list[Row]:
    """The schedule that `policy` makes. Slots and sites with nobody waiting cost next to nothing."""
    run = _Replay(scenario, policy)
    for slot in range(scenario.slots):
        if run.present or slot in run.coming:
            run.play(slot)
            if on_slot:
                on_slot(slot + 1)
    return run.rows


class _Replay:
    def __init__(self, scenario: Scenario, policy: Policy) -> None:
        self.scenario, self.policy = scenario, policy
        self.sites = {site.id: site for site in scenario.sites}
        self.routes = scenario.routes_from()
        self.slot_ms = slot_ms(scenario)
        self.rows: list[Row] = []
        self.present: dict[str, dict[str, Progress]] = {}  # by site, then by request
        self.coming: dict[int, list[Progress]] = defaultdict(list)  # by the slot in which they reach a site
        for request in scenario.requests:
            self.coming[request.arrival].append(Progress(request))

    def play(self, slot: int) -> None:
        for progress in self.coming.pop(slot, ()):
            if slot < self.scenario.leaves_at(progress.request):
                self.present.setdefault(progress.site, {})[progress.request.id] = progress
        plans = {site: self.policy.plan(self._snapshot(site, slot)) for site in self.present}
        if self.policy.moves == "when_late":
            self._move_the_late(plans, slot)
        for site, plan in plans.items():
            self._draw(site, plan, slot)

    def _snapshot(self, site: str, slot: int) -> Snapshot:
        waiting = [
            Waiting(
                id,
                progress.remaining_kwh,
                (request := progress.request).energy_kwh,
                request.deadline - slot,
                request.modes_kw,
                request.criticality,
                request.mobile,
                progress.onboard_kwh,
                progress.mode_kw,
            )
            for id, progress in self.present[site].items()
        ]
        return Snapshot(self.sites[site].cap_at(slot), self.scenario.slot_hours, waiting)

    def _move_the_late(self, plans: dict[str, Plan], slot: int) -> None:
        for site, plan in plans.items():
            unserved = [
                progress
                for id, progress in self.present[site].items()
                if progress.request.mobile and progress.request.deadline - slot <= 1 and not plan.get(id)
            ]
            if not unserved:
                continue
            neighbours = [Neighbour(r.to, r.slots * self.slot_ms, milli_up(r.kwh)) for r in self.routes[site]]
            for neighbour in neighbours:
                planned_kw = sum(plans.get(neighbour.site, {}).values())
                neighbour.spare_w = milli_down(self.sites[neighbour.site].cap_at(slot) - planned_kw)
            for progress in unserved:
                request = device_request(progress, "r", (progress.request.deadline - slot) * self.slot_ms)
                if choice := choose_when_late(request, neighbours, self.slot_ms):
                    self._set_off(progress, choice.site, slot)

    def _set_off(self, progress: Progress, to: str, slot: int) -> None:
        self.rows.append(Row(slot, progress.request.id, progress.site, 0.0, to))
        del self.present[progress.site][progress.request.id]
        progress.move(next(route for route in self.routes[progress.site] if route.to == to), slot)
        self.coming[progress.ready].append(progress)

    def _draw(self, site: str, plan: Plan, slot: int) -> None:
        here, hours = self.present[site], self.scenario.slot_hours
        if strangers := [id for id in plan.keys() - here.keys() if plan[id]]:
            raise BrokenRuleError(f"slot {slot}: the plan for {site!r} names {strangers[0]!r}, which is not there")
        for id, progress in list(here.items()):
            if mode_kw := plan.get(id):
                progress.draw(mode_kw, hours)
                self.rows.append(Row(slot, id, site, mode_kw))
            else:
                progress.mode_kw = 0.0
            if not progress.remaining_kwh or progress.request.departure == slot + 1:
                del here[id]
        if not here:
            del self.present[site]
