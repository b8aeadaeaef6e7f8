"""One site's state machine, without I/O: `receive` takes messages in, `tick` gives the messages to send."""

import logging
import re
from collections.abc import Sequence

from aggregator_service import topics
from aggregator_service.documents import ID_PATTERN, ID_RULE
from aggregator_service.exchange import Exchange
from aggregator_service.grants import Grants
from aggregator_service.ledger import Ledger, margin_ms
from aggregator_service.messages import (
    MAX_ROUTES,
    OFFLINE,
    Ask,
    Message,
    Refusal,
    RefusedError,
    Report,
    Routes,
    Status,
    decode,
    encode,
)
from aggregator_service.planner import Planner
from aggregator_service.roster import Roster
from aggregator_service.scheduling.model import Snapshot
from aggregator_service.site_settings import SiteSettings

log = logging.getLogger(__name__)

_ID = re.compile(ID_PATTERN)
# A refusal goes to the sender's own topic level, unless a broker might hang up on us for publishing there.
_ANSWERABLE = re.compile(r"[\w.:@<=~-]{1,200}\Z")


class Site:
    def __init__(self, settings: SiteSettings, instance: str, now_ms: int, *, first_start: bool) -> None:
        self.settings = settings
        self.instance = instance
        self.ledger = Ledger(settings.lease_ms)
        if not first_start:
            self.ledger.closed_until_ms = now_ms + settings.lease_ms + margin_ms(settings.lease_ms)
        self.will = Message(topics.of_site(settings.id, "status"), OFFLINE, retain=True)
        self._grants = Grants(settings, self.ledger)
        self.roster = Roster(settings, self.ledger, self._grants)
        self._planner = Planner(settings)
        self._exchange = Exchange(settings) if self._planner.policy.moves == "reserve" else None
        self._later_caps_w: Sequence[int] = ()
        self._outbox: list[Message] = []
        self._planned_ms = self._status_ms = self._advised_ms = self._answered_ms = now_ms - settings.lease_ms
        self._status_wanted = True
        self._status_serial = self._status_held_w = 0
        self.set_cap(settings.cap_w)

    def subscriptions(self) -> list[str]:
        reports = topics.to_site(self.settings.id, "report", "+")
        return [reports, *(self._exchange.subscriptions() if self._exchange else ())]

    def connected(self) -> None:
        routes = Routes(self.settings.slot_ms, self.settings.routes[:MAX_ROUTES])
        self._outbox.append(Message(topics.of_site(self.settings.id, "routes"), encode(routes), retain=True))
        self._status_wanted = True

    def set_cap(self, cap_w: int, later_caps_w: Sequence[int] = ()) -> None:
        self.roster.changed |= cap_w != self.ledger.cap_w
        self.ledger.cap_w, self._later_caps_w = cap_w, later_caps_w

    def receive(self, topic: str, payload: bytes, now_ms: int, retained: bool = False) -> None:
        match topics.levels(topic):
            case ["sites", self.settings.id, kind, sender]:
                try:
                    self._take(kind, sender, payload, now_ms)
                except RefusedError as error:
                    self._refuse(sender, str(error))
            case ["sites", site, "status"] if self._exchange:
                self._exchange.hear_status(site, payload, now_ms, retained=retained)

    def advise(self, now_ms: int) -> None:
        """Renew the advice to mobile devices."""
        self._advised_ms = now_ms
        invitations = self._exchange.invitations(self._snapshot(now_ms), now_ms) if self._exchange else {}
        for device in self.roster.devices.values():
            if device.invitation or device.id in invitations:
                device.invitation = invitations.get(device.id)
                self._grants.owe(device)

    def tick(self, now_ms: int) -> list[Message]:
        self.roster.expire(now_ms)
        self.ledger.expire(now_ms)
        if self._plan_is_due(now_ms):
            self._plan(now_ms)
        if self._exchange:
            self._deal(self._exchange, now_ms)
        self._outbox += self._grants.issue(now_ms)
        since_ms, news = now_ms - self._status_ms, self._status_wanted or self.ledger.total_w != self._status_held_w
        if since_ms >= self.settings.lease_ms // 3 or (news and since_ms >= self._status_gap_ms()):
            self._send_status(now_ms)
        messages, self._outbox = self._outbox, []
        return messages

    def _take(self, kind: str, sender: str, payload: bytes, now_ms: int) -> None:
        if sender not in self.roster.devices and not _ID.match(sender):
            raise RefusedError(f"the device id in the topic must be {ID_RULE}")
        if kind == "report":
            self.roster.take(sender, decode(payload, Report), now_ms)
        elif kind == "reserve" and self._exchange:
            self._exchange.hear_ask(sender, decode(payload, Ask))

    def _refuse(self, sender: str, reason: str) -> None:
        log.debug("%s: refused %r: %s", self.settings.id, sender, reason)
        if _ANSWERABLE.match(sender):
            self._outbox.append(Message(topics.to_device(sender, "refusal", self.settings.id), encode(Refusal(reason))))

    def _plan_is_due(self, now_ms: int) -> bool:
        settings, since_ms = self.settings, now_ms - self._planned_ms
        if since_ms < settings.plan_gap_ms * max(1, len(self.roster.devices) // 500):
            return False
        return self.roster.changed or since_ms * settings.speed >= settings.slot_ms

    def _plan(self, now_ms: int) -> None:
        self.roster.changed, self._planned_ms, self._status_wanted = False, now_ms, True
        for device in self.roster.arrivals:
            expected = self._exchange and self._exchange.bookings.pop(device.id, None)
            if device.need and not expected:
                self._planner.note_arrival(device.need, now_ms)
        self.roster.arrivals.clear()
        for device in self._planner.plan(self.roster.devices, self._available_w(), now_ms):
            self._grants.owe(device)

    def _available_w(self) -> list[int]:
        safe_w = sum(self.roster.safe_w.values())
        return [cap_w - safe_w for cap_w in (self.ledger.cap_w, *self._later_caps_w)]

    def _snapshot(self, now_ms: int) -> Snapshot:
        return self._planner.snapshot(self.roster.devices.values(), self._available_w(), now_ms)

    def _deal(self, exchange: Exchange, now_ms: int) -> None:
        if exchange.asks and now_ms - self._answered_ms >= self.settings.plan_gap_ms:
            self._answered_ms, self._status_wanted = now_ms, True
            is_open = now_ms >= self.ledger.closed_until_ms
            self._outbox += exchange.answer_asks(self._snapshot(now_ms), now_ms, is_open=is_open)
        if not self.settings.replay and now_ms - self._advised_ms >= max(1000, self._status_gap_ms()):
            self.advise(now_ms)

    def _status_gap_ms(self) -> int:
        """Every mobile device nearby gets each status, so a busy site publishes less often."""
        return self.settings.plan_gap_ms * max(2, len(self.roster.devices) // 50)

    def _send_status(self, now_ms: int) -> None:
        self._status_wanted, self._status_ms, self._status_held_w = False, now_ms, self.ledger.total_w
        self._status_serial += 1
        starting, exchange, devices = now_ms < self.ledger.closed_until_ms, self._exchange, self.roster.devices.values()
        needy = [device for device in devices if device.need]
        drawing = sum(device.report.mode_w > 0 for device in needy)
        status = Status(
            online=True,
            instance=self.instance,
            serial=self._status_serial,
            ttl_ms=self.settings.lease_ms,
            policy=self.settings.policy,
            cap_w=self.ledger.cap_w,
            load_w=sum(device.draw_w for device in devices),
            held_w=self.ledger.total_w,
            spare_w=0 if starting else max(0, self._planner.spare_w),
            devices=len(devices),
            drawing=drawing,
            waiting=len(needy) - drawing,
            late=self._planner.late,
            alarms=("starting",) if starting else (),
            room_wh=exchange.load(self._snapshot(now_ms), now_ms).room_wh() if exchange and not starting else (),
            reserved=len(exchange.bookings) if exchange else 0,
        )
        self._outbox.append(Message(self.will.topic, encode(status), retain=True))
