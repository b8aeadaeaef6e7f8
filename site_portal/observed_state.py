"""The portal's record of every site, device and move, built from the MQTT messages that sites and devices exchange."""

import contextlib
from collections import deque
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

from msgspec.structs import replace

from aggregator_service.protocol import topics
from aggregator_service.protocol.chargers import MAX_BRIDGE_STATUS_BYTES, BridgeStatus, TurnedAway
from aggregator_service.protocol.messages import (
    MAX_PLAN_BYTES,
    MAX_SUPPLY_BYTES,
    BoardHealth,
    BoardReport,
    Grant,
    Refusal,
    RefusedError,
    Report,
    SitePlan,
    Status,
    SupplyStatus,
    decode,
    decode_report,
)
from aggregator_service.settings.chargers import ChargerConfig

HISTORY_S = 300
CHARGED_S = 86_400  # how long a device's past charging periods are kept
MAX_SPANS = 30
MAX_SITES = 2000
MAX_DEVICES = 100_000
FORGET_MS = 3_600_000
USUAL_TTL_MS = 30_000


@dataclass(slots=True)
class SeenSite:
    status: Status  # the last status sent while the site was online
    supply: SupplyStatus = field(default_factory=SupplyStatus)
    online: bool = False
    seen_ms: int = 0
    history: deque[tuple[float, int, int, int] | None] = field(default_factory=lambda: deque(maxlen=HISTORY_S))
    plan: SitePlan | None = None
    # By device: [start, end] of each charge period.
    charged_s: dict[str, list[list[float]]] = field(default_factory=dict)

    def state(self, now_ms: int) -> str:
        if not self.online:
            return "offline"
        return "online" if now_ms - self.seen_ms < self.status.ttl_ms else "stale"


@dataclass(slots=True)
class SeenRequest:
    """What the site has said about a device's current request."""

    is_answered: bool = False  # by a grant. A plan from before that grant may be about the previous car
    is_planned: bool = False  # the site's latest plan came after that grant


@dataclass(slots=True)
class SeenDevice:
    site: str
    report: Report
    seen_ms: int
    request: SeenRequest = field(default_factory=SeenRequest)
    grant: Grant | None = None
    granted_ms: int = 0
    refusal: str = ""
    board: BoardHealth | None = None


@dataclass(slots=True, frozen=True)
class Move:
    number: int
    device: str
    origin: str
    to: str
    left_ms: int
    travel_ms: int  # real time


class ObservedState:
    FILTERS = (f"{topics.ROOT}/sites/#", f"{topics.ROOT}/devices/#", topics.demo("+"), topics.bridge_status())

    def __init__(self, chargers: Iterable[ChargerConfig] = (), since_ms: float = 0) -> None:
        # The configured chargers, by the id of each connector that they could have.
        self.chargers = {id: charger for charger in chargers for id in charger.devices()}
        self.first_connectors = [id for id, charger in self.chargers.items() if id == charger.id]
        self.listening_since_ms = since_ms
        self.bridge: BridgeStatus | None = None
        self.sites: dict[str, SeenSite] = {}
        self.devices: dict[str, SeenDevice] = {}
        self.moves: deque[Move] = deque(maxlen=200)
        self.move_count = 0
        self.demo: dict[str, Any] | None = None

    def receive(self, topic: str, payload: bytes, now_ms: int) -> None:
        with contextlib.suppress(RefusedError):
            match topics.levels(topic):
                case ["sites", site, "report", device] if site in self.sites or device in self.chargers:
                    self._hear_report(site, device, report := decode_report(payload), now_ms)
                    if report.kind == "board" and (seen := self.devices.get(device)):
                        seen.board = decode(payload, BoardReport).board
                case ["devices", device, "grant", site] if (seen := self.devices.get(device)) and seen.site == site:
                    seen.grant, seen.granted_ms = decode(payload, Grant), now_ms
                    if (seen.grant.boot, seen.grant.seq) == (seen.report.boot, seen.report.seq):
                        seen.request.is_answered = True
                case ["devices", device, "refusal", _] if seen := self.devices.get(device):
                    seen.refusal = decode(payload, Refusal).reason
                case ["sites", site, "status"] if not payload:
                    self.sites.pop(site, None)
                case ["sites", site, "status"] if site in self.sites or len(self.sites) < MAX_SITES:
                    status = decode(payload, Status)
                    known = self.sites.setdefault(site, SeenSite(status))
                    known.online, known.seen_ms = status.online, now_ms
                    if status.online:
                        if status.instance != known.status.instance:  # a restart may change the configuration
                            known.supply, known.plan = SupplyStatus(), None
                        known.status = status
                case ["sites", site, "supply"] if site in self.sites:
                    self.sites[site].supply = decode(payload, SupplyStatus, MAX_SUPPLY_BYTES)
                case ["sites", site, "plan"] if site in self.sites:
                    self._hear_plan(site, decode(payload, SitePlan, MAX_PLAN_BYTES))
                case other:
                    self._hear_program(other, payload)

    def sample(self, date_s: float, now_ms: int) -> None:
        """Record each site's load and which devices are charging, and drop old entries. Call once a second."""
        for site in self.sites.values():
            status = site.status
            point = (round(date_s, 1), status.cap_w, status.base_w, status.load_w)
            site.history.append(point if site.state(now_ms) == "online" else None)
        for device in [id for id, seen in self.devices.items() if now_ms - seen.seen_ms > FORGET_MS]:
            del self.devices[device]
        for id, seen in self.devices.items():
            at = self.sites.get(seen.site)
            if at and seen.report.mode_w and seen.report.draw_w != 0 and now_ms - seen.seen_ms < at.status.ttl_ms:
                _note_charging(at.charged_s.setdefault(id, []), date_s)
        for site in self.sites.values():
            for id in [id for id, spans in site.charged_s.items() if spans[-1][1] < date_s - CHARGED_S]:
                del site.charged_s[id]

    def status_of(self, site: str) -> Status:
        return self.sites[site].status if site in self.sites else Status(False)

    @property
    def is_bridge_down(self) -> bool:
        return self.bridge is not None and not self.bridge.online

    @property
    def turned_away(self) -> tuple[TurnedAway, ...]:
        return self.bridge.turned_away if self.bridge and self.bridge.online else ()

    def _hear_program(self, levels: list[str], payload: bytes) -> None:
        if levels == ["demo", "status"]:
            self.demo = decode(payload, dict[str, Any])
        elif levels == ["bridge", "status"]:
            self.bridge = decode(payload, BridgeStatus, MAX_BRIDGE_STATUS_BYTES) if payload else None

    def _hear_plan(self, site: str, plan: SitePlan) -> None:
        self.sites[site].plan = plan
        for id in plan.charging.keys() | plan.cost_so_far.keys():
            if (seen := self.devices.get(id)) and seen.site == site and seen.request.is_answered:
                seen.request.is_planned = True

    def _hear_report(self, site: str, device: str, report: Report, now_ms: int) -> None:
        seen = self.devices.get(device)
        if seen and report.boot == seen.report.boot and report.seq <= seen.report.seq:
            return
        if device in self.chargers and self.is_bridge_down:  # a bridge that publishes no status has taken over
            self.bridge = None
        if report.moving and report.moving.ms:
            self.move_count += 1
            travel_ms = report.moving.ms // max(1, self.status_of(site).speed)
            self.moves.append(Move(self.move_count, device, site, report.moving.to, now_ms, travel_ms))
        if seen is None or seen.site != site or report.moving:
            if seen or len(self.devices) < MAX_DEVICES:
                carried = seen.report.request if seen and report.moving else report.request
                self.devices[device] = SeenDevice(site, replace(report, request=carried), now_ms)
        else:
            if (report.request and report.request.id) != (seen.report.request and seen.report.request.id):
                seen.request = SeenRequest()
            seen.report, seen.seen_ms = report, now_ms


def _note_charging(spans_s: list[list[float]], date_s: float) -> None:
    if spans_s and date_s - spans_s[-1][1] < 2.5:
        spans_s[-1][1] = round(date_s, 1)
    else:
        spans_s.append([round(date_s - 1, 1), round(date_s, 1)])
        del spans_s[:-MAX_SPANS]
