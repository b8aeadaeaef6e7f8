"""Follows the reports and grants between a site and its devices: what was sent, and what really arrived.

The checker takes its knowledge of lost and late messages from here, and none from the site's or a device's own state.
"""

import math
import random
from dataclasses import dataclass

from msgspec import Struct, json

from aggregator_service.protocol import topics
from sim_devices.faults.building import STEP_MS
from sim_devices.faults.network import Network


class _Message(Struct, frozen=True):
    """The fields of a report or a grant that the checker needs."""

    boot: str
    seq: int
    mode_w: int
    serial: int = 0
    lease_ms: int = 0
    settle_ms: int = 0
    phases: tuple[int, ...] = ()


_decode = json.Decoder(_Message).decode


@dataclass(slots=True)
class _Boot:
    """One run of a device, as far as the site has heard of it."""

    seq: int
    mode_w: int  # the highest mode that may be in force
    heard_ms: int


def _slow_ms(duration_ms: int) -> int:
    """How long a time may last on a device whose clock is 2 % slow, and which acts once a step."""
    return duration_ms + duration_ms // 50 + STEP_MS


class Link:
    """What has passed between the site and one device."""

    def __init__(self) -> None:
        self.ordered_w = 0  # the mode of the site's latest grant; 0 if the site has lost track of the device
        self.phases: tuple[int, ...] = ()  # the terminals that the site's grants are for; empty for all
        self.received_w = 0  # the mode of the latest grant that reached the device in time to be valid
        self.lease_ends_ms = 0  # when that grant ends at the latest
        self.heard_ms = -math.inf  # when the site last heard a new report
        self._sent, self._sent_ms, self._serial = ("", 0), 0, -1  # the device's latest report
        self._lease_ms = self._settle_ms = 0
        self._boots: dict[str, _Boot] = {}
        self._fading: list[tuple[int, int]] = []  # modes that the site must still reckon with, and until when
        self._grants: list[tuple[int, int]] = []  # the time and mode of each grant that may still arrive

    def report_sent(self, report: _Message, now_ms: int) -> None:
        if (report.boot, report.seq) != self._sent:
            self._sent, self._sent_ms, self._serial = (report.boot, report.seq), now_ms, -1

    def report_arrived(self, report: _Message, now_ms: int) -> None:
        before = self._boots.get(report.boot)
        if before is None or report.seq > before.seq:
            if before and report.mode_w < before.mode_w:
                self._fading.append((before.mode_w, now_ms + _slow_ms(report.settle_ms)))
            self._boots[report.boot] = _Boot(report.seq, report.mode_w, now_ms)
            self.phases, self._settle_ms, self.heard_ms = report.phases, report.settle_ms, now_ms

    def grant_sent(self, grant: _Message, now_ms: int) -> None:
        self.ordered_w, self._lease_ms = grant.mode_w * (grant.boot == self._sent[0]), grant.lease_ms
        self._grants = [*(g for g in self._grants if now_ms - g[0] <= _slow_ms(grant.lease_ms)), (now_ms, grant.mode_w)]
        if boot := self._boots.get(grant.boot):
            boot.mode_w = max(boot.mode_w, grant.mode_w)

    def grant_arrived(self, grant: _Message) -> None:
        if (grant.boot, grant.seq) == self._sent and grant.serial > self._serial:
            self.received_w, self._serial = grant.mode_w, grant.serial
            self.lease_ends_ms = self._sent_ms + _slow_ms(grant.lease_ms)

    def site_restarted(self, now_ms: int) -> None:
        """A restarted site knows no device until it reports, and holds each one's power for one more lease."""
        self._fading.append((self._held_w(now_ms), now_ms + _slow_ms(self._lease_ms) + self._settle_ms))
        self.ordered_w, self._boots = 0, {}

    def is_lowering(self, now_ms: int) -> bool:
        """Whether the site must still reckon with more than it grants: a lowering is unconfirmed or has not settled."""
        return self._held_w(now_ms) > self.ordered_w

    def raise_sent_ms(self, mode_w: float, since_ms: float, now_ms: int) -> int:
        """When the site first granted `mode_w` after `since_ms`."""
        return next((at_ms for at_ms, granted_w in self._grants if at_ms > since_ms and granted_w >= mode_w), now_ms)

    def _held_w(self, now_ms: int) -> int:
        if self._fading:
            self._fading = [each for each in self._fading if each[1] > now_ms]
        from_ms = now_ms - _slow_ms(self._lease_ms) - self._settle_ms
        leased_w = (boot.mode_w for boot in self._boots.values() if boot.heard_ms > from_ms)
        return max((0, *leased_w, *(mode_w for mode_w, _ in self._fading)))


class TappedNetwork(Network):
    def __init__(self, rng: random.Random) -> None:
        super().__init__(rng)
        self.links: dict[str, Link] = {}  # of the devices to follow, by their ids

    def publish(self, client: str, topic: str, payload: bytes, retain: bool = False) -> None:
        match topics.levels(topic):
            case ["sites", _, "report", device] if device in self.links:
                self.links[device].report_sent(_decode(payload), self.now_ms)
            case ["devices", device, "grant", _] if device in self.links:
                self.links[device].grant_sent(_decode(payload), self.now_ms)
        super().publish(client, topic, payload, retain)

    def note_arrival(self, topic: str, payload: bytes) -> None:
        """Call for each message that reaches a running site or device."""
        match topics.levels(topic):
            case ["sites", _, "report", device] if device in self.links:
                self.links[device].report_arrived(_decode(payload), self.now_ms)
            case ["devices", device, "grant", _] if device in self.links:
                self.links[device].grant_arrived(_decode(payload))

    def site_restarted(self) -> None:
        for link in self.links.values():
            link.site_restarted(self.now_ms)
