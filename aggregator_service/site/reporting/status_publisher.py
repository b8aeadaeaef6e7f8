"""When a site publishes its status, logs its alarms, and stores a sample of its load."""

import logging
from typing import NamedTuple

from msgspec import UNSET
from msgspec.structs import replace

from aggregator_service.accounts.site_accounts import Accounts
from aggregator_service.protocol import topics
from aggregator_service.protocol.accounts import card_of
from aggregator_service.protocol.messages import Assumed, LoadSample, Message, SitePlan, Status, SupplyStatus, encode
from aggregator_service.safety.ledger import Ledger
from aggregator_service.scheduling.car_odds import REGULAR_VISITS
from aggregator_service.scheduling.model import Snapshot
from aggregator_service.settings.site_settings import SiteSettings
from aggregator_service.site.devices.in_lease import DevicesInLease
from aggregator_service.site.planning.neighbours import Neighbours
from aggregator_service.site.planning.planner import Planner
from aggregator_service.site.planning.published_plan import PublishedPlan
from aggregator_service.site.reporting.status import with_figures
from aggregator_service.site.requests.open_requests import OpenRequests
from aggregator_service.site.throttle import Throttle
from aggregator_service.storage.store import Store
from aggregator_service.storage.wall_clock import WallClock
from aggregator_service.supply.available import Supply
from aggregator_service.tariffs.site_tariff import SiteTariff

log = logging.getLogger(__name__)

LOAD_SAMPLE_MS = 60_000
MAX_NAMED = 20  # devices with a fault, in a line of the log
PLAN_MS = 10_000
PLAN_MS_A_REQUEST = 20


class SiteParts(NamedTuple):
    in_lease: DevicesInLease
    open_requests: OpenRequests
    supply: Supply
    ledger: Ledger
    planner: Planner
    neighbours: Neighbours | None
    throttle: Throttle
    tariff: SiteTariff | None
    accounts: Accounts


class StatusPublisher:
    def __init__(self, settings: SiteSettings, parts: SiteParts, store: Store, clock: WallClock, now_ms: int) -> None:
        self.is_wanted = True
        self._settings, self._parts, self._store, self._clock = settings, parts, store, clock
        self._sent_ms, self._sample_due_ms = now_ms - settings.lease_ms, now_ms
        self._serial = self._held_w = 0
        self._plan_sent_ms, self._countdown_ms = now_ms - PLAN_MS, now_ms
        self._sent_plan: PublishedPlan | None = None
        self._message: SitePlan | None = None
        self._costs_when_planned: dict[str, float] = {}
        self._room: tuple[float, tuple[int, ...]] = (now_ms, ())  # until when, and the room
        self._alarms: tuple[str, ...] = ()

    def gap_ms(self) -> int:
        """Every mobile device nearby gets each status, so a busy site publishes less often."""
        return self._settings.plan_gap_ms * max(5, len(self._parts.in_lease.devices) // 50)

    def due_ms(self) -> int:
        has_new_plan = self._parts.planner.published is not self._sent_plan
        is_news = self.is_wanted or has_new_plan or self._parts.ledger.held.total_w != self._held_w
        usual_ms = self._settings.lease_ms // 3
        return self._sent_ms + (min(usual_ms, self.gap_ms()) if is_news else usual_ms)

    def messages(self, instance: str, now_ms: int) -> list[Message]:
        if now_ms < self.due_ms():
            return []
        settings, held_w = self._settings, self._parts.ledger.held.total_w
        self.is_wanted, self._sent_ms, self._held_w, self._serial = False, now_ms, held_w, self._serial + 1
        status, supply = self._figures(instance, now_ms)
        if status.alarms != self._alarms:
            faulty = [id for id, device in self._parts.in_lease.devices.items() if device.report.fault]
            named = dict.fromkeys([*self._parts.throttle.flooders, *supply.overdrawing, *faulty[:MAX_NAMED]])
            alarms = ", ".join(status.alarms) or "none"
            log.warning("%s: alarms: %s %s", settings.id, alarms, " ".join(map(repr, named)))
        self._alarms = status.alarms
        if status.starts_in_ms and now_ms >= self._countdown_ms:
            self._countdown_ms = now_ms + max(10_000, status.starts_in_ms // 4)
            words = "it has no record of the leases that may be running"
            log.warning("%s: gives power in %d s, since %s", settings.id, round(status.starts_in_ms / 1000), words)
        if now_ms >= self._sample_due_ms:
            self._sample(status, supply, now_ms)
        messages = [Message(topics.of_site(settings.id, "status"), encode(status), retain=True)]
        if supply.circuits or supply.meters or supply.overdrawing:
            messages.append(Message(topics.of_site(settings.id, "supply"), encode(supply)))
        if plan := self._plan(now_ms):
            messages.append(Message(topics.of_site(settings.id, "plan"), encode(plan)))
        return messages

    def _sample(self, status: Status, supply: SupplyStatus, now_ms: int) -> None:
        tariff, date_s = self._parts.tariff, self._clock.date_s(now_ms)
        self._sample_due_ms = now_ms + LOAD_SAMPLE_MS // self._settings.speed
        main = supply.circuits[:1]
        self._store.add_sample(
            LoadSample(
                at_s=date_s,
                cap_w=status.cap_w,
                base_w=status.base_w,
                load_w=status.load_w,
                phases_ma=tuple(sum(two) for c in main for two in zip(c.other_ma, c.load_ma, strict=True)),
                surplus_w=max(0, -round(self._parts.supply.net_other_w(now_ms))),
                price_per_kwh=round(tariff.prices.at(date_s), 5) if tariff and tariff.settings.has_prices else None,
            )
        )

    def _plan(self, now_ms: int) -> SitePlan | None:
        """The plan, if it is time to publish it. A small site publishes each new plan at once."""
        settings, planner, supply = self._settings, self._parts.planner, self._parts.supply
        is_new, entries = planner.published is not self._sent_plan, self._parts.open_requests.entries
        gap_ms = min(PLAN_MS, PLAN_MS_A_REQUEST * len(entries)) if is_new else PLAN_MS
        if planner.published is None or now_ms - self._plan_sent_ms < gap_ms:
            return None
        self._plan_sent_ms, self._sent_plan = now_ms, planner.published
        date_s, slot_s = self._clock.date_s(planner.published_ms), settings.slot_s
        if is_new or self._message is None:
            caps_w, own_price = (
                [supply.cap_w, *supply.later_caps_w],
                settings.tariff.driver_price_per_kwh if settings.tariff else None,
            )
            self._message = planner.published.message(date_s, slot_s, caps_w, supply.base_w, own_price)
            self._message = replace(self._message, assumed=self._assumed(planner.published.site, date_s))
        plan = self._message
        if (tariff := self._parts.tariff) is None:
            return plan
        plan = replace(plan, peak_w=round(self._parts.accounts.months.peaks.mean_kw * 1000), fault=tariff.prices.fault)
        if not tariff.settings.has_prices:
            return replace(plan, price_per_kwh=[], cost_ahead={})
        costs = self._parts.accounts.prices_so_far(self._parts.in_lease.devices)
        self._costs_when_planned = costs if is_new else self._costs_when_planned
        ahead = {
            id: round(cost + self._costs_when_planned.get(id, 0) - costs[id], 3)
            for id, cost in plan.cost_ahead.items()
            if id in entries and id in costs
        }
        return replace(plan, cost_so_far=costs, cost_ahead=ahead)

    def _assumed(self, site: Snapshot, date_s: float) -> dict[str, Assumed]:
        """The middle of the odds of each car whose driver has stated no ready-by time."""
        visits, assumed = self._parts.planner.visits, {}
        for request in site.requests if visits and self._parts.planner.policy.decide else ():
            if visits and (odds := request.odds) and not odds.has_deadline:
                stay_h = odds.stay_h(waited_h := request.waited_slots * site.slot_hours, 0.5) or 0
                assumed[request.id] = Assumed(
                    leaves_s=round(date_s + 3600 * stay_h / self._settings.speed),
                    energy_wh=round(1000 * odds.likely_need_kwh(request.taken_kwh, is_full=False)),
                    is_habit=odds.own_visits >= REGULAR_VISITS and waited_h < (odds.stay_h(0, 0.5) or 0),
                    may_wait=request.may_wait and not request.at_once,
                    opted_out=card_of(request.tag) in visits.opted_out,
                )
        return assumed

    def _room_wh(self, neighbours: Neighbours, now_ms: int) -> tuple[int, ...]:
        """Where no route leads to the site, its room is only shown to the operator, and is worked out once a slot."""
        if self._settings.takes_guests or now_ms >= self._room[0]:
            room_wh = neighbours.load(self._parts.planner.snapshot(now_ms), now_ms).room_wh()
            self._room = now_ms + 1000 * self._settings.slot_s, room_wh
        return self._room[1]

    def _figures(self, instance: str, now_ms: int) -> tuple[Status, SupplyStatus]:
        in_lease, open_requests, supply, ledger, planner, neighbours, throttle, tariff, _ = self._parts
        settings, is_open = self._settings, now_ms >= ledger.closed_until_ms
        lacks_prices = tariff and tariff.prices.is_wanting(self._clock.date_s(now_ms))
        status = Status(
            online=True,
            instance=instance,
            serial=self._serial,
            ttl_ms=settings.lease_ms,
            policy=settings.policy,
            speed=settings.speed,
            max_cap_w=settings.highest_cap_w,
            spare_w=max(0, planner.spare_w) if is_open else 0,
            late=planner.late,
            open=len(open_requests.entries),
            alarms=("flood",) * bool(throttle.flooders) + ("prices",) * bool(lacks_prices),
            room_wh=self._room_wh(neighbours, now_ms) if neighbours and is_open else (),
            reserved=len(neighbours.reserved) if neighbours else 0,
            starts_in_ms=UNSET if is_open else round(ledger.closed_until_ms - now_ms),
        )
        return with_figures(status, in_lease, supply, ledger, now_ms)
