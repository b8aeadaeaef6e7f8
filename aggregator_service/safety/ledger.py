"""The guard of a site's cap and fuses. It knows no policy: every grant passes through `grant`, or is not sent.

For each device the ledger holds the highest of: any grant that may still be in force, its safe mode, and what it
says it draws. A raise passes only if all holds together then fit under the cap, and on each fuse that the
device's current flows through.
"""

import math
from dataclasses import dataclass, field

from aggregator_service.circuits.limits import Limits
from aggregator_service.circuits.tally import Tally
from aggregator_service.circuits.tree import Wiring
from aggregator_service.protocol.messages import Report
from aggregator_service.settings.wiring import SiteWiring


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
    wiring: Wiring | None
    held_w: int = 0
    promised_w: int = 0  # the part that must outlive a restart: all but the device's own readings
    safe_w: int = 0
    settle_ms: int = 0
    boots: dict[str, _Boot] = field(default_factory=dict)
    fading: dict[int, int] = field(default_factory=dict)  # power that may still flow -> until when


class Ledger:
    def __init__(self, lease_ms: int, wiring: SiteWiring) -> None:
        self.wiring = wiring
        self.limits = Limits(0, (0,) * len(wiring.tree.fuses_a))
        self.held = Tally(wiring.tree)
        self.releases = 0  # counts the holds that have fallen
        self.holds: dict[str, Hold] = {}
        self.unsaved: set[str] = set()  # devices whose promise has changed; store these before sending a grant
        self.closed_until_ms = -math.inf  # until then, leases that nobody recorded may be running
        self._lease_ms = lease_ms + margin_ms(lease_ms)
        self._next_expiry_ms = math.inf

    def restore(self, device: str, promised_w: int, safe_w: int, settle_ms: int, until_ms: int) -> None:
        hold = self.holds[device] = Hold(self.wiring.of(device), safe_w=safe_w, settle_ms=settle_ms)
        self._fade(hold, promised_w, until_ms)
        self._update(device, hold)

    def latest_seq(self, device: str, boot: str) -> int:
        hold = self.holds.get(device)
        return hold.boots[boot].seq if hold and boot in hold.boots else -1

    def report(self, device: str, report: Report, now_ms: int) -> None:
        """Start a lease for a report that is newer than `latest_seq`. It voids older grants above its own mode."""
        hold = self.holds.get(device) or self.holds.setdefault(device, Hold(self.wiring.of(device)))
        if not hold.held_w:  # a replay's device may come back to another circuit
            hold.wiring = self.wiring.of(device)
        if (boot := hold.boots.get(report.boot)) is None:
            kept_w = min(report.mode_w, max(hold.fading, default=0))  # granted before the site restarted
            boot = hold.boots[report.boot] = _Boot(granted_w=kept_w, latest_w=kept_w)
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

    def limit_w(self, device: str, boot: str, now_ms: int) -> int:
        """The most that the device may be granted now: what it has, or more if all holds then fit."""
        hold = self.holds[device]
        free_w = -1 if now_ms < self.closed_until_ms else self.limits.room(self.held, hold.wiring)[0]
        return hold.boots[boot].latest_w if free_w < 0 else hold.held_w + free_w

    def binding_limit(self, device: str) -> str:
        fuse = self.limits.room(self.held, self.holds[device].wiring)[1]
        return "cap" if fuse is None else self.wiring.tree.fuse_name(fuse)

    def grant(self, device: str, boot: str, mode_w: int, now_ms: int) -> None:
        hold = self.holds[device]
        lease = hold.boots[boot]
        if mode_w == lease.latest_w:
            return
        if mode_w > self.limit_w(device, boot, now_ms):
            raise OverflowError(f"{mode_w} W for {device} would pass the {self.binding_limit(device)}")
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
        if held_w != hold.held_w:
            self.releases += held_w < hold.held_w
            self.held.add(hold.wiring, held_w - hold.held_w)
            hold.held_w = held_w
