"""The guard of a site's cap. It knows no policy: every grant passes through `grant`, or is not sent.

For each device the ledger holds the highest of: any grant that may still be in force, its safe mode, and what it
says it draws. A raise passes only if all holds together then fit under the cap.
"""

import math
from dataclasses import dataclass, field

from aggregator_service.protocol.messages import Report


def margin_ms(lease_ms: int) -> int:
    """Covers a device's clock running 2 % slow, and half a second for its cut-off to act."""
    return lease_ms // 50 + 500


@dataclass(slots=True)
class _Boot:
    """The lease that answers one boot's latest report."""

    seq: int = -1
    ends_ms: int = 0
    granted_w: int = 0  # the highest mode that may be in force
    latest_w: int = 0  # the mode of the latest grant
    drawn_w: int = 0


@dataclass(slots=True)
class Hold:
    held_w: int = 0
    promised_w: int = 0  # the part that must outlive a restart: all but the device's own readings
    safe_w: int = 0
    settle_ms: int = 0
    boots: dict[str, _Boot] = field(default_factory=dict)
    fading: dict[int, int] = field(default_factory=dict)  # power that may still flow -> until when


class Ledger:
    def __init__(self, lease_ms: int) -> None:
        self.cap_w = 0
        self.total_w = 0
        self.holds: dict[str, Hold] = {}
        self.unsaved: set[str] = set()  # devices whose promise has changed; store these before sending a grant
        self.closed_until_ms = -math.inf  # until then, leases that nobody recorded may be running
        self._lease_ms = lease_ms + margin_ms(lease_ms)
        self._next_expiry_ms = math.inf

    def restore(self, device: str, promised_w: int, safe_w: int, settle_ms: int, until_ms: int) -> None:
        hold = self.holds[device] = Hold(safe_w=safe_w, settle_ms=settle_ms)
        self._fade(hold, promised_w, until_ms)
        self._update(device, hold)

    def latest_seq(self, device: str, boot: str) -> int:
        hold = self.holds.get(device)
        return hold.boots[boot].seq if hold and boot in hold.boots else -1

    def report(self, device: str, report: Report, now_ms: int) -> None:
        """Start a lease for a report that is newer than `latest_seq`. It voids older grants above its own mode."""
        hold = self.holds.get(device) or self.holds.setdefault(device, Hold())
        boot = hold.boots.get(report.boot) or hold.boots.setdefault(report.boot, _Boot())
        if report.settle_ms > hold.settle_ms:
            hold.settle_ms = report.settle_ms
            self.unsaved.add(device)
        if report.mode_w < boot.granted_w:
            if hold.settle_ms:
                self._fade(hold, boot.granted_w, now_ms + hold.settle_ms + hold.settle_ms // 50)
            boot.granted_w, boot.latest_w = report.mode_w, min(boot.latest_w, report.mode_w)
        boot.seq, boot.drawn_w = report.seq, max(report.mode_w, report.draw_w or 0)
        boot.ends_ms = now_ms + self._lease_ms + hold.settle_ms
        self._next_expiry_ms = min(self._next_expiry_ms, boot.ends_ms)
        self._update(device, hold)

    def free_w(self, now_ms: int) -> int:
        """Negative if nothing may be raised."""
        return -1 if now_ms < self.closed_until_ms else self.cap_w - self.total_w

    def limit_w(self, device: str, boot: str, now_ms: int) -> int:
        """The most that the device may be granted now: what it has, or more if all holds then fit."""
        hold, free_w = self.holds[device], self.free_w(now_ms)
        return hold.boots[boot].latest_w if free_w < 0 else hold.held_w + free_w

    def grant(self, device: str, boot: str, mode_w: int, now_ms: int) -> None:
        hold = self.holds[device]
        lease = hold.boots[boot]
        if mode_w == lease.latest_w:
            return
        if mode_w > self.limit_w(device, boot, now_ms):
            raise OverflowError(f"{mode_w} W for {device} would pass the cap: {self.total_w} of {self.cap_w} W held")
        lease.latest_w, lease.granted_w = mode_w, max(lease.granted_w, mode_w)
        self._update(device, hold)

    def set_aside(self, device: str, boot: str, safe_w: int, now_ms: int) -> bool:
        """Hold a safe mode from now on, if it fits. No report lowers it, since any report may be an old one."""
        hold = self.holds[device]
        if safe_w > hold.safe_w and safe_w <= self.limit_w(device, boot, now_ms):
            hold.safe_w = safe_w
            self.unsaved.add(device)
            self._update(device, hold)
        return safe_w <= hold.safe_w

    def release_safe(self, device: str) -> None:
        """An operator vouches that the device no longer has its safe mode."""
        hold = self.holds[device]
        hold.safe_w, self._next_expiry_ms = 0, 0
        self.unsaved.add(device)
        self._update(device, hold)

    def expire(self, now_ms: int) -> None:
        if now_ms < self._next_expiry_ms:
            return
        self._next_expiry_ms = math.inf
        for device, hold in list(self.holds.items()):
            ends_ms = [*hold.fading.values(), *(boot.ends_ms for boot in hold.boots.values())]
            if min(ends_ms, default=math.inf) <= now_ms:
                hold.boots = {name: boot for name, boot in hold.boots.items() if boot.ends_ms > now_ms}
                hold.fading = {power_w: end_ms for power_w, end_ms in hold.fading.items() if end_ms > now_ms}
                self._update(device, hold)
            if not (hold.boots or hold.fading or hold.safe_w):
                del self.holds[device]
            self._next_expiry_ms = min([self._next_expiry_ms, *(end_ms for end_ms in ends_ms if end_ms > now_ms)])

    def _fade(self, hold: Hold, power_w: int, until_ms: int) -> None:
        hold.fading[power_w] = max(hold.fading.get(power_w, 0), until_ms)
        self._next_expiry_ms = min(self._next_expiry_ms, until_ms)

    def _update(self, device: str, hold: Hold) -> None:
        promised_w, drawn_w = max(hold.safe_w, *hold.fading) if hold.fading else hold.safe_w, 0
        for boot in hold.boots.values():
            promised_w, drawn_w = max(promised_w, boot.granted_w), max(drawn_w, boot.drawn_w)
        if promised_w != hold.promised_w:
            hold.promised_w = promised_w
            self.unsaved.add(device)
        held_w = max(promised_w, drawn_w)
        self.total_w += held_w - hold.held_w
        hold.held_w = held_w
