"""Between the live site and a pure policy: devices become a snapshot, and the plan becomes their targets."""

import logging
import math
from functools import lru_cache

from msgspec.structs import replace

from aggregator_service.circuits.tally import Tally
from aggregator_service.circuits.tree import NA_PER_A
from aggregator_service.protocol.messages import MAX_ENERGY_WH, MAX_TIME_MS, Request
from aggregator_service.protocol.units import MS_PER_HOUR
from aggregator_service.safety.ledger import Ledger
from aggregator_service.scheduling.finish_times import estimate_finishes
from aggregator_service.scheduling.headroom import spare_for_guests_kw
from aggregator_service.scheduling.lookahead.arrival_forecast import RecentArrivals
from aggregator_service.scheduling.model import Arrival, Decision, Plan, Snapshot, Waiting
from aggregator_service.scheduling.policies import policy_named
from aggregator_service.settings.site_settings import SiteSettings
from aggregator_service.site.devices.device import Device
from aggregator_service.site.devices.in_lease import DevicesInLease
from aggregator_service.site.planning.forecaster import Forecaster
from aggregator_service.site.planning.kept_modes import KeptModes, find_kept_modes, plan_within, with_kept_modes
from aggregator_service.site.planning.published_plan import PublishedPlan
from aggregator_service.site.planning.reasons import Reasons
from aggregator_service.site.planning.restart import Restart
from aggregator_service.site.requests.open_request import OpenRequest
from aggregator_service.site.requests.visit_log import VisitLog
from aggregator_service.supply.available import Supply

log = logging.getLogger(__name__)


@lru_cache(maxsize=4096)
def modes_kw(modes_w: tuple[int, ...], ceiling_w: int | None = None, least_w: int = 0) -> tuple[float, ...]:
    ordered = sorted({max(mode_w, least_w) for mode_w in modes_w})
    return tuple(mode_w / 1000 for mode_w in ordered if mode_w <= max(ceiling_w or mode_w, ordered[0]))


class Planner:
    def __init__(
        self,
        settings: SiteSettings,
        in_lease: DevicesInLease,
        supply: Supply,
        ledger: Ledger,
        forecaster: Forecaster | None,
        visits: VisitLog | None,
        now_ms: int,
    ) -> None:
        self.policy = policy_named(settings.policy)
        self._forecaster, self.visits = forecaster, visits
        self.published: PublishedPlan | None = None
        self.published_ms = now_ms  # when the published plan was made
        self.spare_w = self.late = 0
        self.lapse_ms = math.inf  # when the kept modes next change by themselves
        self._settings, self._in_lease, self._supply = settings, in_lease, supply
        self._wiring, self._restart = ledger.wiring, Restart(settings, ledger, now_ms)
        self._essential = frozenset(settings.essential)
        self._ledger, self._roll_call_ends_ms = ledger, now_ms + settings.overdue_ms
        self._absent: set[str] = set()  # silent, and holding power for longer than a handover
        self._arrivals = RecentArrivals()
        self._wanted = Tally(ledger.wiring.tree)  # the present plan's modes, plus the power that is set aside
        self.is_anyone_short = False
        self._planned_ms: int | None = None
        self._shared_slot = -math.inf  # when the power was last shared out anew

    def note_arrival(self, request: Request, now_ms: int) -> None:
        if request.due_ms > 0:
            window = request.due_ms / self._settings.slot_ms
            self._arrivals.add(Arrival(self._slot(now_ms), window, request.remaining_wh / 1000))

    def fits(self) -> bool:
        """Whether the plan can stand under the supply as it is now."""
        return self._supply.planned.hold(self._wanted)

    def silent_holders_changed(self, now_ms: int) -> bool:
        """Whether the silent devices that the plan must leave power for have changed."""
        if now_ms < self._roll_call_ends_ms or not (self._ledger.lasting or self._absent):
            return False
        before, self._absent = self._absent, self._ledger.lasting - self._in_lease.devices.keys()
        return self._absent != before

    def snapshot(self, now_ms: int) -> Snapshot:
        """The site for the policy. Its cap and fuses are less the other load and the power that is set aside."""
        supply, slot, taken = self._supply, self._slot(now_ms), self._set_aside()
        requests = [self._waiting(d, d.entry, now_ms) for d in self._in_lease.devices.values() if d.entry]
        taken_w = supply.base_w + taken.total_w
        cap_kw, *later_kw = (max(0, cap_w - taken_w) / 1000 for cap_w in (supply.cap_w, *supply.later_caps_w))
        fuses_na = zip(supply.planned.fuses_na, taken.fuses_na, strict=True)
        return Snapshot(
            cap_kw=cap_kw,
            slot_hours=self._settings.slot_ms / MS_PER_HOUR,
            requests=requests,
            slot=slot,
            arrivals=self._arrivals.recent(slot),
            later_caps_kw=later_kw,
            fuses_a=[max(0, limit_na - taken_na) / NA_PER_A for limit_na, taken_na in fuses_na],
            volts=self._settings.volts,
            prospects=self._forecaster.forecast(now_ms) if self._forecaster else None,
        )

    def plan(self, now_ms: int, *, only_raise: bool = False, is_minor: bool = False) -> list[Device]:
        """Set every device's target and expected finish. Returns the devices that must hear of a change.

        A minor plan follows a change of estimates alone. It shares the power out anew at most once a slot.
        """
        devices = self._in_lease.devices
        if now_ms != self._planned_ms:  # a replay plans several times at one instant, and must get the same plan
            self._planned_ms = now_ms
            for device in devices.values():
                if device.entry and device.earlier_w and not device.target_w:
                    device.entry.pauses += 1
                device.earlier_w = device.target_w
                device.underdraw.review(now_ms)
        site = self.snapshot(now_ms)
        if is_minor and site.slot < self._shared_slot + 1:
            site = replace(site, keeps_shares=True)
        elif not only_raise:
            self._shared_slot = site.slot
        kept = find_kept_modes(devices, site, self._essential, now_ms, keep_all=only_raise)
        plan, served_last, decision = self._decide(site, kept, now_ms)
        if outlook := decision and decision.outlook(plan):
            finish_slots, shortfall_kwh = outlook.finish_slots, outlook.shortfall_kwh
        else:
            finish_slots, shortfall_kwh = estimate_finishes(site, plan, self.policy.order, served_last)
        uptakes = [devices[request.id].underdraw.uptake for request in site.requests]
        self.published = PublishedPlan(site, plan, outlook.kwh if outlook else None, finish_slots, uptakes)
        self.published_ms = now_ms
        self.spare_w = round(spare_for_guests_kw(site, plan) * 1000)
        self._wanted, self.is_anyone_short = self._set_aside(), False
        reasons = Reasons(self._wiring.tree, site, kept, plan, served_last, decision)
        self.late = sum(request.due_slots <= 0 for request in site.requests)
        log.debug(
            "%s: %g kW for %d requests, %d W spare", self._settings.id, site.cap_kw, len(site.requests), self.spare_w
        )
        real_slot_ms, changed = self._settings.slot_ms / self._settings.speed, []
        for request, slots, short_kwh in zip(site.requests, finish_slots.tolist(), shortfall_kwh.tolist(), strict=True):
            device, mode_kw = devices[request.id], plan.get(request.id, 0)
            told = device.urgent_news()
            device.target_w, device.planned = _own_mode_w(device, round(mode_kw * 1000)), True
            self._wanted.add(device.wiring, round(mode_kw * 1000))
            if mode_kw < request.modes_kw[-1]:
                self.is_anyone_short = True
            device.may_move = self.policy.moves == "when_late" and request.mobile and not mode_kw
            device.reason, device.limit = reasons.of(device, request, mode_kw)
            device.finish_ms, device.shortfall_wh = None, 0
            if device.entry and not device.entry.assumed_energy:
                if slots < math.inf:
                    device.finish_ms = now_ms + round(min(MAX_TIME_MS, slots * real_slot_ms))
                if not device.entry.assumed_deadline:
                    device.shortfall_wh = min(MAX_ENERGY_WH, round(short_kwh * 1000 * device.underdraw.uptake))
            if device.urgent_news() != told:
                changed.append(device)
        return changed

    def _decide(self, site: Snapshot, kept: KeptModes, now_ms: int) -> tuple[Plan, set[str], Decision | None]:
        """The plan, the requests that it serves last, and the policy's account of it if the policy gives one."""
        policy, self.lapse_ms = self.policy, kept.lapse_ms
        if decision := policy.decide and policy.decide(with_kept_modes(site, kept)):
            served_last = decision.served_last
        else:
            served_last = kept.idle | {
                r.id for r in site.requests if r.is_impossible and not (policy.is_even and r.odds)
            }
        if self._in_lease.has_new_requests:
            self._restart.end()
        if (plan := self._restart.present_plan(site, self._in_lease.devices, now_ms)) is not None:
            self.lapse_ms = min(self.lapse_ms, self._restart.lapse_ms())
        else:
            plan = decision.modes_kw if decision else plan_within(policy, site, kept, served_last)
        return plan, served_last, decision

    def _set_aside(self) -> Tally:
        """Power that no plan can share: safe modes without a request, overdraws, fixed draws, silent holders."""
        taken, devices = Tally(self._wiring.tree), self._in_lease.devices
        for id, safe_w in self._in_lease.safe_w.items():
            shared_w = device.safe_w if (device := devices.get(id)) and device.entry else 0
            taken.add(self._wiring.of(id), safe_w - shared_w)
        for device in devices.values():
            if device.overdraw.excess_w:
                taken.add(device.wiring, device.overdraw.excess_w)
            if device.report.fixed_w:
                taken.add(device.wiring, max(0, device.report.fixed_w - device.safe_w))
        for id in self._absent - devices.keys():
            if hold := self._ledger.holds.get(id):
                taken.add_phases(hold.wiring, hold.held_w, hold.held_na)
                taken.add(hold.wiring, -hold.safe_w)
        if starters := [d for d in devices.values() if d.report.self_start_w and not d.entry]:
            self._leave_room_for(starters, taken)
        return taken

    def _leave_room_for(self, starters: list[Device], taken: Tally) -> None:
        """Set aside what each device may start to draw by itself, if every request can still have its lowest mode.

        A device that draws already gets as much of that as fits.
        """
        needed = Tally(self._wiring.tree)
        needed.total_w, needed.fuses_na = taken.total_w, list(taken.fuses_na)
        for device in self._in_lease.devices.values():
            if device.entry:
                needed.add(device.wiring, device.most_w(min(device.entry.request.modes_w)))
        for device in starters:
            fixed_w = device.report.fixed_w or 0
            wanted_w, room_w = device.report.self_start_w - fixed_w, self._supply.planned.room(needed, device.wiring)[0]
            if fixed_w or room_w >= wanted_w:
                for tally in (needed, taken):
                    tally.add(device.wiring, max(0, min(wanted_w, room_w)))

    def _waiting(self, device: Device, entry: OpenRequest, now_ms: int) -> Waiting:
        request, speed, use = entry.request, self._settings.speed, device.underdraw
        since_wh = device.expected_w * (now_ms - device.received_ms) * speed // MS_PER_HOUR
        return Waiting(
            id=device.id,
            remaining_kwh=max(1, request.remaining_wh - since_wh) / 1000 / use.uptake,  # what its modes must add up to
            energy_kwh=request.energy_wh / 1000 / use.uptake,
            due_slots=(entry.deadline_ms - now_ms) * speed / self._settings.slot_ms,
            modes_kw=modes_kw(request.modes_w, use.ceiling_w, device.overdraw.on_any_grant_w),
            criticality=request.criticality,
            mobile=request.mobile and (request.interruptible or not device.granted_w),
            onboard_kwh=(request.onboard_wh + since_wh) / 1000,
            mode_kw=device.most_w(device.earlier_w) / 1000,
            wiring=device.wiring,
            waited_slots=(now_ms - entry.asked_ms) * speed / self._settings.slot_ms,
            pauses=entry.pauses,
            at_once=entry.at_once,
            tag=entry.tag,
            odds=self.visits.odds(entry) if self.visits else None,
            taken_kwh=max(0, entry.counted_wh + since_wh) / 1000,
            may_wait=self.visits.may_wait(entry) if self.visits else True,
            is_idle=use.is_idle,
            is_impossible=entry.impossible,
        )

    def _slot(self, now_ms: int) -> float:
        return now_ms * self._settings.speed / self._settings.slot_ms


def _own_mode_w(device: Device, planned_w: int) -> int:
    """The mode to grant. For a device that draws more than its grant, the plan holds that draw and not a mode."""
    if not (planned_w and device.overdraw.on_any_grant_w and device.entry):
        return planned_w
    return max((mode_w for mode_w in device.entry.request.modes_w if mode_w <= planned_w), default=0)
