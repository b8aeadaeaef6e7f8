"""One site's state machine, without I/O: `receive` takes messages in, `tick` gives the messages to send."""

import logging
import re

from aggregator_service import topics
from aggregator_service.device import Device
from aggregator_service.documents import ID_PATTERN, ID_RULE
from aggregator_service.ledger import Ledger, margin_ms
from aggregator_service.messages import (
    MAX_ROUTES,
    OFFLINE,
    Grant,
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
from aggregator_service.site_settings import SiteSettings

log = logging.getLogger(__name__)

_ID = re.compile(ID_PATTERN)
# A refusal goes to the sender's own topic level, unless a broker might hang up on us for publishing there.
_ANSWERABLE = re.compile(r"[\w.:@<=~-]{1,200}\Z")


class Site:
    def __init__(self, settings: SiteSettings, instance: str, now_ms: int, *, first_start: bool) -> None:
        self.settings = settings
        self.instance = instance
        self.devices: dict[str, Device] = {}  # those in lease, the longest silent first
        self.ledger = Ledger(settings.lease_ms)
        if not first_start:
            self.ledger.closed_until_ms = now_ms + settings.lease_ms + margin_ms(settings.lease_ms)
        self.will = Message(topics.of_site(settings.id, "status"), OFFLINE, retain=True)
        self._planner = Planner(settings)
        self._safe_w: dict[str, int] = {}  # accepted safe modes, whether or not the ledger holds them yet
        self._outbox: list[Message] = []
        self._owed: dict[str, Device] = {}  # devices that are owed a grant
        self._held_back: dict[str, Device] = {}  # devices whose raise waits for power to come free
        self._free_w = 0
        self._plan_wanted = True
        self._planned_ms = self._status_ms = now_ms - settings.lease_ms
        self._status_wanted = True
        self._status_serial = 0
        self.set_cap(settings.cap_w)

    def subscriptions(self) -> list[str]:
        return [topics.to_site(self.settings.id, "report", "+")]

    def connected(self) -> None:
        routes = Routes(self.settings.slot_ms, self.settings.routes[:MAX_ROUTES])
        self._outbox.append(Message(topics.of_site(self.settings.id, "routes"), encode(routes), retain=True))
        self._status_wanted = True

    def set_cap(self, cap_w: int) -> None:
        if cap_w != self.ledger.cap_w:
            self.ledger.cap_w, self._plan_wanted = cap_w, True

    def receive(self, topic: str, payload: bytes, now_ms: int) -> None:
        match topics.levels(topic):
            case ["sites", self.settings.id, "report", device]:
                try:
                    self._take_report(device, decode(payload, Report), now_ms)
                except RefusedError as error:
                    self._refuse(device, str(error))

    def tick(self, now_ms: int) -> list[Message]:
        self._expire(now_ms)
        if self._plan_is_due(now_ms):
            self._plan(now_ms)
        self._send_grants(now_ms)
        since_ms = now_ms - self._status_ms
        if since_ms >= self.settings.lease_ms // 3 or (self._status_wanted and since_ms >= self._status_gap_ms()):
            self._send_status(now_ms)
        messages, self._outbox = self._outbox, []
        return messages

    def _take_report(self, device_id: str, report: Report, now_ms: int) -> None:
        device = self.devices.get(device_id)
        if device is None:
            if not _ID.match(device_id):
                raise RefusedError(f"the device id in the topic must be {ID_RULE}")
            if len(self.devices) >= self.settings.max_devices:
                raise RefusedError(f"the site is full: it takes {self.settings.max_devices} devices")
        latest_seq = self.ledger.latest_seq(device_id, report.boot)
        if report.seq <= latest_seq:
            if device and report.seq == latest_seq and report.boot == device.report.boot:
                self._owed[device_id] = device  # the answer was lost
            return
        self.ledger.report(device_id, report, now_ms)
        if report.moving:
            self._drop(device_id)
            return
        before = device.need if device else None
        device = self.devices.pop(device_id, None) or Device(device_id, report, now_ms, granted_w=report.mode_w)
        device.report, device.received_ms, device.serial = report, now_ms, 0
        self.devices[device_id] = self._owed[device_id] = device
        self._weigh_safe_mode(device)
        need = device.need
        if need is None:
            device.target_w, device.move, device.planned = 0, "", True
            device.reason = "refused" if device.refused else "finished" if report.request else "idle"
            self._plan_wanted |= before is not None
        elif before is None or (need.id, need.energy_wh, need.modes_w) != (before.id, before.energy_wh, before.modes_w):
            device.planned, self._plan_wanted = False, True

    def _weigh_safe_mode(self, device: Device) -> None:
        report, accepted_w = device.report, self._safe_w.get(device.id, 0)
        reason = ""
        if report.safe_w and report.request and report.request.mobile:
            reason = "safe_w: a mobile device cannot have a safe mode"
        elif report.safe_w > accepted_w:
            total_w = sum(self._safe_w.values()) - accepted_w + report.safe_w
            if total_w > self.ledger.cap_w:
                reason = f"safe_w: the safe modes would add up to {total_w} W, over the cap of {self.ledger.cap_w} W"
            else:
                self._safe_w[device.id], self._plan_wanted = report.safe_w, True
        device.refused, device.safe_w = bool(reason), 0 if reason else report.safe_w
        if reason:
            self._refuse(device.id, reason)

    def _refuse(self, device_id: str, reason: str) -> None:
        log.debug("%s: refused %r: %s", self.settings.id, device_id, reason)
        if _ANSWERABLE.match(device_id):
            self._outbox.append(
                Message(topics.to_device(device_id, "refusal", self.settings.id), encode(Refusal(reason)))
            )

    def _drop(self, device_id: str) -> None:
        self._owed.pop(device_id, None)
        self._held_back.pop(device_id, None)
        device = self.devices.pop(device_id, None)
        self._plan_wanted |= bool(device and device.need)
        if device_id in self._safe_w and not (device_id in self.ledger.holds and self.ledger.holds[device_id].safe_w):
            del self._safe_w[device_id]  # it was never told that it may use it
            self._plan_wanted = True

    def _expire(self, now_ms: int) -> None:
        while self.devices:
            oldest = next(iter(self.devices.values()))
            if now_ms - oldest.received_ms < self.settings.lease_ms:
                break
            self._drop(oldest.id)
        self.ledger.expire(now_ms)

    def _plan_is_due(self, now_ms: int) -> bool:
        settings = self.settings
        gap_ms = settings.plan_gap_ms * max(1, len(self.devices) // 500)
        if now_ms - self._planned_ms < gap_ms:
            return False
        return self._plan_wanted or (now_ms - self._planned_ms) * settings.speed >= settings.slot_ms

    def _plan(self, now_ms: int) -> None:
        self._plan_wanted, self._planned_ms, self._status_wanted = False, now_ms, True
        for device in self._planner.plan(self.devices.values(), self.ledger.cap_w - sum(self._safe_w.values()), now_ms):
            self._owed[device.id] = device

    def _send_grants(self, now_ms: int) -> None:
        ledger = self.ledger
        owed, self._owed = self._owed, {}
        for device in owed.values():
            if device.planned:
                self._grant(device, self._allowed_w(device, now_ms), now_ms)
        free_w = ledger.cap_w - ledger.total_w if now_ms >= ledger.closed_until_ms else 0
        if free_w != self._free_w:
            self._status_wanted = True
            for device in list(self._held_back.values()):
                mode_w = self._allowed_w(device, now_ms)
                if device.planned and (
                    mode_w > device.granted_w or ledger.holds[device.id].safe_w < device.safe_w <= free_w
                ):
                    self._grant(device, mode_w, now_ms)
        self._free_w = ledger.cap_w - ledger.total_w if now_ms >= ledger.closed_until_ms else 0

    def _allowed_w(self, device: Device, now_ms: int) -> int:
        """The device's target if the ledger allows it; until then, what it already has."""
        limit_w = self.ledger.limit_w(device.id, device.report.boot, now_ms)
        return device.target_w if device.target_w <= limit_w else min(device.granted_w, limit_w)

    def _grant(self, device: Device, mode_w: int, now_ms: int) -> None:
        report, reason = device.report, device.reason
        self.ledger.grant(device.id, report.boot, mode_w, now_ms)
        safe_w = (
            device.safe_w
            if device.safe_w and self.ledger.set_aside(device.id, report.boot, device.safe_w, now_ms)
            else 0
        )
        if mode_w < device.target_w or safe_w < device.safe_w:
            self._held_back[device.id] = device
            reason = "starting" if now_ms < self.ledger.closed_until_ms else "handover"
        else:
            self._held_back.pop(device.id, None)
        grant = Grant(
            report.boot, report.seq, device.serial, mode_w, self.settings.lease_ms, reason, safe_w, device.move
        )
        device.serial, device.granted_w = device.serial + 1, mode_w
        self._outbox.append(Message(topics.to_device(device.id, "grant", self.settings.id), encode(grant)))

    def _status_gap_ms(self) -> int:
        """Every mobile device nearby gets each status, so a busy site publishes less often."""
        return self.settings.plan_gap_ms * max(2, len(self.devices) // 50)

    def _send_status(self, now_ms: int) -> None:
        self._status_wanted, self._status_ms = False, now_ms
        self._status_serial += 1
        starting = now_ms < self.ledger.closed_until_ms
        needy = [device for device in self.devices.values() if device.need]
        drawing = sum(device.report.mode_w > 0 for device in needy)
        status = Status(
            online=True,
            instance=self.instance,
            serial=self._status_serial,
            ttl_ms=self.settings.lease_ms,
            policy=self.settings.policy,
            cap_w=self.ledger.cap_w,
            load_w=sum(device.draw_w for device in self.devices.values()),
            held_w=self.ledger.total_w,
            spare_w=0 if starting else max(0, self._planner.spare_w),
            devices=len(self.devices),
            drawing=drawing,
            waiting=len(needy) - drawing,
            late=self._planner.late,
            alarms=("starting",) if starting else (),
        )
        self._outbox.append(Message(self.will.topic, encode(status), retain=True))
