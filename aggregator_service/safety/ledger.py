"""The ledger that enforces a site's cap and fuses under any policy: a grant is sent only after `grant` accepts it.

For each device the ledger holds the highest of: any grant that may still be in force, its safe mode, and what it
says it draws. A raise passes only if all holds together then fit under the cap, and on each fuse that the
device's current flows through.
"""

import math

from aggregator_service.circuits.limits import Limits
from aggregator_service.circuits.tally import Tally
from aggregator_service.protocol.messages import Report
from aggregator_service.safety.hold import Hold, Lease, Power, covered_w
from aggregator_service.settings.wiring import SiteWiring


def margin_ms(lease_ms: int) -> int:
    """Return how long a hold outlasts its lease: 2 % for a slow device clock, and 0.5 s for the cut-off to act."""
    return lease_ms // 50 + 500


class Ledger:
    def __init__(self, lease_ms: int, wiring: SiteWiring) -> None:
        self.wiring = wiring
        self.limits = Limits(0, (0,) * len(wiring.tree.fuses_a))
        self.held = Tally(wiring.tree)
        self.releases = 0  # how many times a hold has been lowered
        self.holds: dict[str, Hold] = {}
        self.lasting: set[str] = set()  # devices with a lease that is longer than the site's own
        self.unsaved: set[str] = set()  # devices whose stored hold is out of date; save before sending a grant
        self.closed_until_ms = -math.inf  # no raises until then, since unrecorded leases may be running
        self._lease_ms = lease_ms
        self.next_expiry_ms = math.inf

    def restore(self, device: str, hold: Hold, promised_w: int, until_ms: int) -> None:
        self.holds[device], self.next_expiry_ms = hold, 0
        self._fade(hold, (hold.wiring, promised_w), until_ms)
        self._update(device, hold)

    def latest_seq(self, device: str, boot: str) -> int:
        hold = self.holds.get(device)
        return hold.boots[boot].seq if hold and boot in hold.boots else -1

    def report(self, device: str, report: Report, lease_ms: int, now_ms: int) -> None:
        """Start a lease for a report that is newer than `latest_seq`.

        Older grants above the reported mode become void.
        """
        hold = self.holds.get(device) or self.holds.setdefault(device, Hold(self.wiring.of(device)))
        if report.settle_ms > hold.settle_ms:
            hold.settle_ms = report.settle_ms
            self.unsaved.add(device)
        lease = hold.boots.get(report.boot) or self._begin(device, hold, report, now_ms)
        before, wiring = (lease.granted_w, lease.wiring), self.wiring.of(device, report.phases)
        drawn_before_w = lease.drawn_w
        kept_w = min(report.most_w, lease.granted_w if wiring is lease.wiring else covered_w(*before, wiring))
        if kept_w < lease.granted_w and hold.settle_ms:
            self._fade(hold, (lease.wiring, lease.granted_w), now_ms + hold.settle_ms + hold.settle_ms // 50)
        lease.granted_w, lease.latest_w = max(kept_w, report.fixed_w or 0), min(lease.latest_w, kept_w)
        lease.seq, lease.drawn_w = report.seq, max(report.mode_w, report.draw_w or 0)
        lease.wiring, lease.terminals = wiring, report.phases
        long_ms = math.inf if report.endless else lease_ms * (lease_ms > self._lease_ms)
        ends_ms = now_ms + max(lease_ms + margin_ms(lease_ms), long_ms) + hold.settle_ms
        if long_ms < lease.long_ms < math.inf:  # the earlier grant may still last for the earlier, longer lease
            self._fade(hold, (wiring, lease.granted_w), lease.ends_ms)
        is_news = long_ms != lease.long_ms or before != (lease.granted_w, wiring)
        if is_news and (long_ms or lease.long_ms):
            self.unsaved.add(device)
        lease.long_ms, lease.ends_ms, self.next_expiry_ms = long_ms, ends_ms, min(self.next_expiry_ms, ends_ms)
        if is_news or lease.drawn_w != drawn_before_w:
            self._update(device, hold)

    def limit_w(self, device: str, boot: str, now_ms: int) -> int:
        """Return the most that the device may be granted now: its latest grant, or more if all holds still fit."""
        hold = self.holds[device]
        lease = hold.boots[boot]
        if now_ms < self.closed_until_ms or self.limits.room(self.held, lease.wiring)[0] < 0:
            return lease.latest_w
        return max(lease.latest_w, self.limits.room(self.held, lease.wiring, hold.held_w, hold.held_na)[0])

    def binding_limit(self, device: str, boot: str) -> str:
        fuse = self.limits.room(self.held, self.holds[device].boots[boot].wiring)[1]
        return "cap" if fuse is None else self.wiring.tree.fuse_name(fuse)

    def grant(self, device: str, boot: str, mode_w: int, now_ms: int) -> None:
        hold = self.holds[device]
        lease = hold.boots[boot]
        if mode_w == lease.latest_w:
            return
        if mode_w > self.limit_w(device, boot, now_ms):
            raise OverflowError(f"{mode_w} W for {device} would pass the {self.binding_limit(device, boot)}")
        if lease.long_ms and mode_w > lease.granted_w:
            self.unsaved.add(device)
        lease.latest_w, lease.granted_w = mode_w, max(lease.granted_w, mode_w)
        self._update(device, hold)

    def set_aside(self, device: str, boot: str, safe_w: int, now_ms: int) -> bool:
        """Hold power for a safe mode from now on, if it fits, and return whether it is held.

        No report lowers a held safe mode, since any report may be an old one.
        """
        hold = self.holds[device]
        if hold.safe_w < safe_w <= self.limit_w(device, boot, now_ms) and hold.boots[boot].wiring is hold.wiring:
            hold.safe_w = safe_w
            self.unsaved.add(device)
            self._update(device, hold)
        return safe_w <= hold.safe_w

    def release(self, device: str) -> None:
        """Free a device's safe mode and any endless mode, once an operator has confirmed that it has neither."""
        hold = self.holds[device]
        hold.boots = {name: lease for name, lease in hold.boots.items() if lease.ends_ms < math.inf}
        hold.safe_w, self.next_expiry_ms = 0, 0
        self.unsaved.add(device)
        self._update(device, hold)

    def expire(self, now_ms: int) -> None:
        if now_ms < self.next_expiry_ms:
            return
        self.next_expiry_ms = math.inf
        for device, hold in list(self.holds.items()):
            ends_ms = [*hold.fading.values(), *(boot.ends_ms for boot in hold.boots.values())]
            if min(ends_ms, default=math.inf) <= now_ms:
                hold.boots = {name: boot for name, boot in hold.boots.items() if boot.ends_ms > now_ms}
                if device in self.lasting:
                    self.unsaved.add(device)
                hold.fading = {power: end_ms for power, end_ms in hold.fading.items() if end_ms > now_ms}
                self._update(device, hold)
            if not (hold.boots or hold.fading or hold.safe_w):
                del self.holds[device]
            self.next_expiry_ms = min([self.next_expiry_ms, *(end_ms for end_ms in ends_ms if end_ms > now_ms)])

    def _begin(self, device: str, hold: Hold, report: Report, now_ms: int) -> Lease:
        if not hold.held_w:  # in a replay, a device may return on a different circuit
            hold.wiring = self.wiring.of(device)
        for earlier in hold.boots.values():  # the new boot takes over any endless lease of an earlier boot
            if earlier.ends_ms == math.inf:
                earlier.long_ms, earlier.ends_ms = 0, now_ms + self._lease_ms + hold.settle_ms
                self.next_expiry_ms = min(self.next_expiry_ms, earlier.ends_ms)
        # The device may keep the mode that it was granted before the site restarted.
        kept_w = min(report.mode_w, max((w for wiring, w in hold.fading if wiring is hold.wiring), default=0))
        lease = hold.boots[report.boot] = Lease(hold.wiring, granted_w=kept_w, latest_w=kept_w, drawn_w=-1)
        return lease

    def _fade(self, hold: Hold, power: Power, until_ms: float) -> None:
        hold.fading[power] = max(hold.fading.get(power, 0), until_ms)
        self.next_expiry_ms = min(self.next_expiry_ms, until_ms)

    def _update(self, device: str, hold: Hold) -> None:
        if (promised_w := hold.promised()) != hold.promised_w:
            hold.promised_w = promised_w
            self.unsaved.add(device)
        is_lasting = any(lease.long_ms for lease in hold.boots.values())
        (self.lasting.add if is_lasting else self.lasting.discard)(device)
        held_w, held_na = hold.highest()
        if (held_w, held_na) != (hold.held_w, hold.held_na):
            added_na = [now - before for now, before in zip(held_na, hold.held_na, strict=True)]
            self.releases += held_w < hold.held_w or min(added_na) < 0
            self.held.add_phases(hold.wiring, held_w - hold.held_w, added_na)
            hold.held_w, hold.held_na = held_w, held_na
