"""One site's state machine: `receive` takes messages in, `tick` gives the messages to send."""

import logging
import math
import re

from aggregator_service.accounts.site_accounts import Accounts
from aggregator_service.circuits.tree import CircuitTree
from aggregator_service.loads.hidden_overdraw import HiddenOverdraw
from aggregator_service.protocol import topics
from aggregator_service.protocol.ids import ID_PATTERN, ID_RULE, guest_id
from aggregator_service.protocol.messages import (
    MAX_ROUTES,
    OFFLINE,
    Ask,
    Message,
    Refusal,
    RefusedError,
    Routes,
    StatedRequest,
    decode,
    decode_report,
    encode,
)
from aggregator_service.safety.grants import Grants
from aggregator_service.safety.ledger import Ledger
from aggregator_service.safety.stored_holds import StoredHolds
from aggregator_service.settings.site_settings import SiteSettings
from aggregator_service.settings.wiring import SiteWiring
from aggregator_service.site.commands import Commands
from aggregator_service.site.devices.device import Device
from aggregator_service.site.devices.in_lease import DevicesInLease
from aggregator_service.site.devices.standing_requests import StandingRequests
from aggregator_service.site.planning.forecaster import Forecaster, TariffForecaster
from aggregator_service.site.planning.neighbours import Neighbours
from aggregator_service.site.planning.planner import Planner
from aggregator_service.site.planning.quotes import Quotes
from aggregator_service.site.replanning import Replanning
from aggregator_service.site.reporting.measurements import Measurements
from aggregator_service.site.reporting.status_publisher import SiteParts, StatusPublisher
from aggregator_service.site.requests.open_requests import OpenRequests
from aggregator_service.site.requests.visit_log import VisitLog
from aggregator_service.site.site_clock import SiteClock
from aggregator_service.site.throttle import BURST, RATE_A_SECOND, Throttle
from aggregator_service.storage.store import Store
from aggregator_service.storage.wall_clock import WallClock
from aggregator_service.supply.available import Supply
from aggregator_service.tariffs.site_tariff import SiteTariff

log = logging.getLogger(__name__)

LONGEST_SLEEP_MS = 60_000  # leases, silent meters and the timetable are looked at this often at least
QUARTER_S = 900
_ID = re.compile(ID_PATTERN)
# A refusal goes to the sender's own topic level, unless a broker might hang up on us for publishing there.
_ANSWERABLE = re.compile(r"[\w.:@<=~-]{1,200}\Z")


class Site:
    def __init__(
        self,
        settings: SiteSettings,
        store: Store,
        clock: WallClock,
        now_ms: int,
        *,
        supply: Supply | None = None,
        forecaster: Forecaster | None = None,
        throttle: Throttle | None = None,
    ) -> None:
        """The supply and the prices follow from the settings, unless a replay passes in those of its scenario."""
        self.settings = settings
        self.instance = ""  # names the process in its statuses
        self.will = Message(topics.of_site(settings.id, "status"), OFFLINE, retain=True)
        self.wiring = SiteWiring(CircuitTree(settings.circuits, settings.volts), settings.wiring)
        self.ledger = Ledger(settings.lease_ms, self.wiring)
        self.stored_holds = StoredHolds(settings, self.ledger, store, now_ms)
        self.supply = supply or Supply(settings, self.wiring.tree, store, clock, now_ms)
        self.throttle, self.replanning = throttle or Throttle(), Replanning()
        self.tariff = SiteTariff(settings.tariff, settings.timezone, store) if settings.tariff else None
        prices, meter = self.tariff.prices if self.tariff else None, self.supply.metering.main
        self.accounts = accounts = Accounts(
            settings, prices, meter.settings if meter else None, store, clock.date_s(now_ms)
        )
        if self.tariff:
            forecaster = forecaster or TariffForecaster(settings, self.tariff, accounts.months, store, clock)
        self.forecaster = forecaster
        visits = VisitLog(settings, forecaster.history, store, SiteClock(settings, clock)) if forecaster else None
        self.open_requests = OpenRequests(settings, self._is_impossible, visits, accounts.charges, store, clock, now_ms)
        self._store, self._clock = store, clock
        self._grants = Grants(settings, self.ledger)
        self.in_lease = DevicesInLease(
            settings, self.ledger, self._grants, self.open_requests, self.supply, self.replanning
        )
        self._overdraw = HiddenOverdraw(self.supply.metering)
        self._measurements = Measurements(accounts, self.supply, self.in_lease, clock)
        self._standing = StandingRequests(settings, self.in_lease, store, clock)
        self._planner = Planner(settings, self.in_lease, self.supply, self.ledger, forecaster, visits, now_ms)
        self._shared, self._cap_w = self.supply.planned, self.supply.cap_w  # as the plan last heard of them
        self._neighbours = Neighbours(settings, store, clock) if self._planner.policy.moves == "reserve" else None
        quotes = Quotes(settings, self.wiring.tree, self._planner, self.open_requests, self._neighbours)
        self._commands = Commands(self.supply, self.in_lease, quotes, visits, accounts, self.replanning, store)
        self._outbox: list[Message] = []
        self._planned_ms = self._advised_ms = self._answered_ms = self._topped_up_ms = now_ms - settings.lease_ms
        self._has_more_to_share = False  # the supply has grown since the plan, and a device could use more
        parts = SiteParts(
            in_lease=self.in_lease,
            open_requests=self.open_requests,
            supply=self.supply,
            ledger=self.ledger,
            planner=self._planner,
            neighbours=self._neighbours,
            throttle=self.throttle,
            tariff=self.tariff,
            accounts=accounts,
        )
        self._status = StatusPublisher(settings, parts, store, clock, now_ms)
        self._follow_supply(now_ms)

    def device_filters(self, device: str = "+") -> list[str]:
        return [topics.to_site(self.settings.id, kind, device) for kind in ("report", "reserve")]

    def other_filters(self) -> list[str]:
        routes = self.settings.routes[:MAX_ROUTES] if self._neighbours else ()
        return [
            topics.to_site(self.settings.id, "command", "+"),
            *(topics.of_site(r.to, "status") for r in routes),
            *self.supply.topics(),
            *(self.settings.tariff.topics if self.settings.tariff else ()),
        ]

    def connected(self) -> None:
        routes = Routes(self.settings.slot_ms, self.settings.routes[:MAX_ROUTES])
        self._outbox.append(Message(topics.of_site(self.settings.id, "routes"), encode(routes), retain=True))
        self._status.is_wanted = True

    def receive(self, topic: str, payload: bytes, now_ms: int, retained: bool = False) -> None:
        match topics.levels(topic):
            case [] if self.tariff and topic in self.tariff.settings.topics:
                self.tariff.prices.hear(payload, self._clock.date_s(now_ms))
            case []:
                self.supply.hear(topic, payload, now_ms, retained=retained)
            case _ if retained:  # of unknown age, so neither a command nor a sign of room
                pass
            case ["sites", self.settings.id, kind, sender]:
                try:
                    self._take(kind, sender, payload, now_ms)
                except RefusedError as error:
                    self._refuse(sender, str(error))
            case ["sites", site, "status"] if self._neighbours:
                self._neighbours.hear_status(site, payload, now_ms)

    def advise(self, now_ms: int) -> None:
        """Renew the advice to mobile devices."""
        self._advised_ms = now_ms
        if not (self._neighbours and self.settings.routes):
            return
        invitations = self._neighbours.invitations(self._planner.snapshot(now_ms), now_ms)
        for device in self.in_lease.devices.values():
            if device.invitation or device.id in invitations:
                device.invitation = invitations.get(device.id)
                self._grants.owe(device)

    def tick(self, now_ms: int) -> list[Message]:
        """Raises `StoreError` rather than return a grant that is not on disk."""
        self._clock.sync(now_ms)
        self.in_lease.expire(now_ms)
        self.ledger.expire(now_ms)
        self.open_requests.sweep(now_ms)
        self.throttle.sweep(now_ms)
        self._outbox += self._standing.commands(now_ms)
        self._keep_plan_current(now_ms)
        if self._neighbours:
            self._answer_and_advise(self._neighbours, now_ms)
        self._outbox += self._grants.issue(now_ms)
        self._follow_switches(now_ms)
        self._outbox += self._status.messages(self.instance, now_ms)
        self.stored_holds.save(now_ms)
        self._store.commit(now_ms)
        messages, self._outbox = self._outbox, []
        return messages

    def due_ms(self, now_ms: int) -> float:
        """When `tick` next has work, unless a message comes first. Ticking sooner does no harm."""
        settings = self.settings
        if self.replanning.reason or self._has_more_to_share or (self._neighbours and self._neighbours.asks):
            return now_ms + self._plan_gap_ms()
        return min(
            now_ms + min(LONGEST_SLEEP_MS, 1000 if settings.routes or settings.standing else math.inf),
            now_ms + self._clock.until_step_ms(min(QUARTER_S, settings.slot_s), now_ms),
            self._planned_ms + settings.slot_ms / settings.speed,
            self._planner.lapse_ms,
            self.replanning.due_ms,
            self._grants.due_ms(),
            self._status.due_ms(),
        )

    def _take(self, kind: str, sender: str, payload: bytes, now_ms: int) -> None:
        if not (kind == "command" or self.throttle.admits(sender, now_ms)):
            if self.throttle.should_tell(sender, now_ms):
                raise RefusedError(
                    f"too many messages: the limit is {RATE_A_SECOND} a second, after a burst of {BURST}"
                )
            return
        if sender not in self.in_lease.devices and not _ID.match(sender):
            raise RefusedError(f"the device id in the topic must be {ID_RULE}")
        if kind == "report":
            report = decode_report(payload)
            before = self.in_lease.devices.get(sender)
            if before is None or before.report.mode_w != report.mode_w:
                self._status.is_wanted = True
            self.in_lease.take(sender, report, now_ms)
        elif kind == "reserve":
            if self._neighbours is None:
                raise RefusedError(f"the policy {self.settings.policy} takes no reservations")
            self._neighbours.hear_ask(sender, decode(payload, Ask))
        elif kind == "command":
            answer = self._commands.obey(sender, payload, now_ms)
            self._outbox.append(Message(topics.to_device(sender, "answer", self.settings.id), encode(answer)))
            self._status.is_wanted = True

    def _refuse(self, sender: str, reason: str) -> None:
        log.debug("%s: refused %r: %s", self.settings.id, sender, reason)
        if _ANSWERABLE.match(sender):
            self._outbox.append(Message(topics.to_device(sender, "refusal", self.settings.id), encode(Refusal(reason))))

    def _is_impossible(self, device: str, stated: StatedRequest) -> bool:
        return self.supply.is_impossible(stated, self.wiring.of(device))

    def _keep_plan_current(self, now_ms: int) -> None:
        if self._planner.silent_holders_changed(now_ms):
            self.replanning.ask("a silent device holds power, or has stopped holding it")
        must_shed = self._follow_supply(now_ms)
        self.accounts.tick(self._clock.date_s(now_ms), self.supply.cap_w)
        self._measurements.update(now_ms)
        if self.forecaster:
            self.forecaster.update(self.supply, self.replanning, now_ms)
        if must_shed or self._plan_is_due(now_ms):
            self._plan(now_ms)
        elif self._top_up_is_due(now_ms):
            self._topped_up_ms = now_ms
            self._apply(self._planner.plan(now_ms, only_raise=True))

    def _follow_supply(self, now_ms: int) -> bool:
        """Take in the meters and the cap. Returns whether load must be shed at once."""
        self.supply.update(self.in_lease.least_draw.tallies, now_ms)
        if self._overdraw.review(self.in_lease.devices, now_ms):
            self.replanning.ask("the meter shows that a device ignores its grants, or that finding has lapsed")
        self.ledger.limits, before, self._shared = self.supply.guarded, self._shared, self.supply.planned
        if self._shared == before:
            return False
        self._status.is_wanted = True
        # Other load that comes and goes must not shuffle the modes: while the plan fits, it is only added to.
        if not self._planner.fits():
            self.replanning.ask("the plan no longer fits the supply")
        if self.supply.source != "signal" and self.supply.cap_w != self._cap_w:
            self.replanning.ask("the cap has changed")
        self._cap_w = self.supply.cap_w
        if self._planner.is_anyone_short and before.is_below(self._shared):
            self._has_more_to_share = True
        return self._shared.is_below(before) and not self._shared.hold(self.ledger.held)

    def _follow_switches(self, now_ms: int) -> None:
        for id in self._grants.switched if self.settings.meters else ():
            device = self.in_lease.devices[id]
            if now_ms - device.received_ms <= self.settings.overdue_ms:
                self.in_lease.least_draw.note(device)
            self._overdraw.switched(device, now_ms)
        self._grants.switched.clear()

    def _plan_gap_ms(self) -> int:
        return self.settings.plan_gap_ms * max(1, len(self.in_lease.devices) // 500)

    def _plan_is_due(self, now_ms: int) -> bool:
        settings, since_ms = self.settings, now_ms - self._planned_ms
        if since_ms < self._plan_gap_ms():
            return False
        if now_ms >= self._planner.lapse_ms:
            self.replanning.ask("a minimum on or off time, or a like rule, has ended")
        if now_ms >= self.replanning.due_ms:
            self.replanning.ask("a device has drawn nothing for a minute")
        if since_ms * settings.speed >= settings.slot_ms:
            self.replanning.ask("a slot has passed")
        return bool(self.replanning.reason)

    def _top_up_is_due(self, now_ms: int) -> bool:
        is_wanted = self._has_more_to_share and not self.replanning.reason
        return is_wanted and now_ms - self._topped_up_ms >= self._plan_gap_ms()

    def _plan(self, now_ms: int) -> None:
        is_minor = self.replanning.is_minor
        reason, self._planned_ms = self.replanning.take_reason(now_ms), now_ms
        log.debug("%s: makes a new plan, because %s", self.settings.id, reason or "the supply has fallen")
        for device_id, request in self.open_requests.arrivals:
            if not (self._neighbours and self._neighbours.release(device_id)):  # a guest is no sign of local demand
                self._planner.note_arrival(request, now_ms)
        self.open_requests.arrivals.clear()
        if self._neighbours and self._neighbours.reserved:  # a driver reserves by card, and may show it late
            for entry in self.open_requests.entries.values():
                if entry.tag:
                    self._neighbours.release(guest_id(entry.tag))
        self._apply(self._planner.plan(now_ms, is_minor=is_minor))

    def _apply(self, changed: list[Device]) -> None:
        self._has_more_to_share, self._status.is_wanted = False, True
        for device in changed:
            self._grants.owe(device)

    def _answer_and_advise(self, neighbours: Neighbours, now_ms: int) -> None:
        if neighbours.asks and now_ms - self._answered_ms >= self.settings.plan_gap_ms:
            self._answered_ms, self._status.is_wanted = now_ms, True
            is_open = now_ms >= self.ledger.closed_until_ms
            self._outbox += neighbours.answer_asks(self._planner.snapshot(now_ms), now_ms, is_open=is_open)
        if now_ms - self._advised_ms >= max(self.settings.advice_gap_ms, self._status.gap_ms()):
            self.advise(now_ms)
