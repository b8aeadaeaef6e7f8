"""From targets to grants: lowerings go out at once, raises as the ledger makes room for them."""

import math

from aggregator_service.protocol import topics
from aggregator_service.protocol.messages import Grant, Message, encode
from aggregator_service.safety.grantee import Grantee
from aggregator_service.safety.ledger import Ledger
from aggregator_service.settings.site_settings import SiteSettings


class Grants:
    def __init__(self, settings: SiteSettings, ledger: Ledger) -> None:
        self._settings, self._ledger = settings, ledger
        self.switched: list[str] = []  # devices whose mode has changed; the caller clears it
        self._owed: dict[str, Grantee] = {}
        self._held_back: dict[str, Grantee] = {}  # their raise waits for power to come free
        self._room: tuple[object, ...] = ()  # the ledger's state when the held-back raises were last tried

    def owe(self, device: Grantee) -> None:
        """The device gets a grant with the next `issue`."""
        self._owed[device.id] = device

    def forget(self, device_id: str) -> None:
        self._owed.pop(device_id, None)
        self._held_back.pop(device_id, None)

    def due_ms(self) -> float:
        """When a held-back raise may next find room, with no new report."""
        if not self._held_back:
            return math.inf
        was_closed = self._room[-1]
        return min(self._ledger.next_expiry_ms, self._ledger.closed_until_ms if was_closed else math.inf)

    def issue(self, now_ms: int) -> list[Message]:
        owed, self._owed = self._owed, {}
        # A device with a new request hears nothing until the next plan, so that its first grant has a finish time.
        messages = [self._grant(device, now_ms) for device in owed.values() if device.planned]
        ledger = self._ledger
        if (room := (ledger.releases, ledger.limits, now_ms < ledger.closed_until_ms)) != self._room:
            self._room = room
            messages += [
                self._grant(device, now_ms)
                for device in list(self._held_back.values())
                if self._can_rise(device, now_ms)
            ]
        return messages

    def _can_rise(self, device: Grantee, now_ms: int) -> bool:
        limit_w, safe_w = (
            self._ledger.limit_w(device.id, device.report.boot, now_ms),
            self._ledger.holds[device.id].safe_w,
        )
        may_rise = device.granted_w < device.target_w and device.most_w(device.target_w) <= limit_w
        return device.planned and (may_rise or safe_w < device.safe_w <= limit_w)

    def _grant(self, device: Grantee, now_ms: int) -> Message:
        ledger, settings, report = self._ledger, self._settings, device.report
        mode_w, reason, limit = device.target_w, device.reason, device.limit
        if device.most_w(mode_w) > (limit_w := ledger.limit_w(device.id, report.boot, now_ms)):
            # Meanwhile it keeps what it has.
            mode_w = device.granted_w if device.most_w(device.granted_w) <= limit_w else 0
        ledger.grant(device.id, report.boot, device.most_w(mode_w), now_ms)
        safe_w = (
            device.safe_w if device.safe_w and ledger.set_aside(device.id, report.boot, device.safe_w, now_ms) else 0
        )
        if mode_w < device.target_w or safe_w < device.safe_w:
            self._held_back[device.id] = device
            reason = "starting" if now_ms < ledger.closed_until_ms else "handover"
            limit = ledger.binding_limit(device.id, report.boot) if ledger.wiring.tree and reason == "handover" else ""
        elif self._held_back:
            self._held_back.pop(device.id, None)
        lease_ms = settings.lease_for_ms(report.lease_ms)
        grant = Grant(
            boot=report.boot,
            seq=report.seq,
            serial=device.serial,
            mode_w=mode_w,
            lease_ms=lease_ms,
            reason=reason,
            safe_w=safe_w,
            move="reserve" if device.invitation else "when_late" if device.may_move else "",
            terms=device.invitation,
            finish_ms=None if device.finish_ms is None else max(0, device.finish_ms - now_ms) * settings.speed,
            shortfall_wh=device.shortfall_wh,
            limit=limit,
            report_ms=settings.lease_ms // 3 if lease_ms > settings.lease_ms else 0,
            closed=report.closed.id if report.closed else "",
        )
        if mode_w != device.granted_w:
            device.switches_to(mode_w, now_ms)
            self.switched.append(device.id)
        device.serial += 1
        return Message(topics.to_device(device.id, "grant", settings.id), encode(grant))
