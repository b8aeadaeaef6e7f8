"""The requests that are open at a site. They outlast a device's silence and the site's restarts."""

from copy import copy

from aggregator_service.loads.draw_estimate import IDLE_SHARE
from aggregator_service.protocol.messages import Closed, Report, Request, StatedRequest
from aggregator_service.protocol.units import MS_PER_HOUR
from aggregator_service.settings.site_settings import SiteSettings
from aggregator_service.settings.wiring import SiteWiring
from aggregator_service.site.requests.assumed_needs import completed
from aggregator_service.site.requests.closed_requests import ClosedRequests
from aggregator_service.site.requests.economy import Economy
from aggregator_service.site.requests.open_request import OpenRequest, StoredRequest
from aggregator_service.storage.store import Store
from aggregator_service.storage.wall_clock import WallClock

PROGRESS_MS = 30_000  # between writes that hold only progress
LOST_MS = 86_400_000  # of silence, after which a request is given up


class OpenRequests:
    def __init__(
        self,
        settings: SiteSettings,
        wiring: SiteWiring,
        store: Store,
        clock: WallClock,
        economy: Economy | None,
        now_ms: int,
    ) -> None:
        self._settings, self._store, self._clock = settings, store, clock
        self._wiring, self._economy, self._swept_ms = wiring, economy, now_ms
        self._records = ClosedRequests(store, clock)
        self.entries = {
            device: OpenRequest(
                **stored.facts(),
                asked_ms=clock.instant_ms(stored.asked_s),
                deadline_ms=clock.instant_ms(stored.deadline_s),
                seen_ms=now_ms,
                saved_ms=now_ms,
            )
            for device, stored in store.read("request", StoredRequest).items()
        }
        self._unrecorded: dict[str, OpenRequest] = {}  # the last that ended, of each device that keeps records
        self.arrivals: list[tuple[str, Request]] = []  # new here since the last plan

    def update(self, device: str, report: Report, now_ms: int) -> bool:
        """Returns whether the request is new, changed or closed."""
        stated, entry, changed = report.request, self.entries.get(device), False
        if entry and (report.moving or stated is None or stated.id != entry.request.id):
            if self._economy and not report.moving:
                self._economy.note_end(entry, self._taken_wh(entry, now_ms), now_ms, is_full=entry.is_sated)
            self.close(device, "moved" if report.moving else "cancelled", now_ms)
            entry, changed = None, True
        if report.moving or stated is None or not (entry or stated.is_open):
            return changed
        usual_wh, usual_due_ms = self._economy.usual(stated, entry, now_ms) if self._economy else (None, None)
        request = completed(stated, self._delivered_wh(stated, entry, now_ms), usual_wh, usual_due_ms)
        at_once = stated.at_once or (stated.due_ms is None and usual_due_ms is None)
        deadline_ms = now_ms + request.due_ms / self._settings.speed
        if entry is None:
            entry = OpenRequest(
                request=request,
                boot=report.boot,
                name=report.name,
                lag_ms=0,
                delivered_before_wh=_counted_wh(request),
                impossible=not _counted_wh(request) and self._out_of_reach(device, stated),
                asked_ms=now_ms,
                deadline_ms=deadline_ms,
                seen_ms=now_ms,
                saved_ms=now_ms,
            )
            self._open(device, entry, now_ms)
            changed = True
        elif report.boot != entry.boot:
            lag_ms = 0 if stated.due_ms is None else max(0, round(deadline_ms - entry.deadline_ms))
            entry.boot, entry.lag_ms, changed = report.boot, lag_ms, True
        elif self._has_new_terms(stated, entry, deadline_ms):
            entry.lag_ms, entry.impossible, changed = 0, self._out_of_reach(device, stated), True
        if self._economy:
            taken_wh = self._taken_wh(entry, now_ms)
            self._economy.bill(entry, _counted_wh(request) - entry.counted_wh, now_ms)
        changed |= (at_once, stated.tag) != (entry.at_once, entry.tag)
        entry.request, entry.deadline_ms, entry.seen_ms = request, deadline_ms - entry.lag_ms, now_ms
        entry.assumed_energy, entry.assumed_deadline = stated.energy_wh is None, stated.due_ms is None
        entry.at_once, entry.tag, entry.keeps_records = at_once, stated.tag, report.keeps_records
        entry.drawing_w = report.mode_w if report.draw_w is None else report.draw_w
        if report.mode_w:
            entry.is_sated = entry.drawing_w < IDLE_SHARE * report.mode_w and _counted_wh(request) > 0
        if not request.remaining_wh:
            if self._economy:
                self._economy.note_end(entry, taken_wh, now_ms, is_full=True)
            self.close(device, "finished", now_ms)
            return True
        if changed or now_ms - entry.saved_ms >= PROGRESS_MS:
            self._save(device, entry, urgent=changed)
        return changed

    def close(self, device: str, outcome: str, now_ms: int) -> None:
        entry = self.entries.pop(device)
        if entry.keeps_records:
            self._unrecorded[device] = entry
        else:
            self._records.add_open(device, entry, outcome, now_ms)
        self._store.put("request", device, None)

    def record(self, device: str, name: str, closed: Closed, now_ms: int) -> None:
        """Its cost is known if the site has seen the request, and the rest is taken at the present price."""
        known = (self.entries.get(device), self._unrecorded.get(device))
        entry = next((copy(entry) for entry in known if entry and entry.request.id == closed.id), None)
        if self._economy and entry:
            unseen_wh = max(0, closed.delivered_wh - entry.counted_wh) + max(0, entry.delivered_before_wh)
            self._economy.bill(entry, unseen_wh, now_ms)
        self._records.add_own(device, name, closed, entry)

    def sweep(self, now_ms: int) -> None:
        if now_ms - self._swept_ms >= 60_000:
            self._swept_ms = now_ms
            for device in [device for device, entry in self.entries.items() if now_ms - entry.seen_ms >= LOST_MS]:
                self.close(device, "lost", now_ms)

    def _open(self, device: str, entry: OpenRequest, now_ms: int) -> None:
        if len(self.entries) >= 2 * self._settings.max_devices:
            self.close(min(self.entries, key=lambda id: self.entries[id].seen_ms), "lost", now_ms)
        self.entries[device] = entry
        self.arrivals.append((device, entry.request))

    def _delivered_wh(self, stated: StatedRequest, entry: OpenRequest | None, now_ms: int) -> int:
        """For a request of unknown energy: its own count, or failing that the site's."""
        if stated.energy_wh or stated.delivered_wh is not None or entry is None:
            return stated.delivered_wh or 0
        return self._taken_wh(entry, now_ms)

    def _taken_wh(self, entry: OpenRequest, now_ms: int) -> int:
        """By its last report, and its draw since."""
        elapsed_ms = min(now_ms - entry.seen_ms, self._settings.lease_ms) * self._settings.speed
        return entry.counted_wh + round(entry.drawing_w * elapsed_ms / MS_PER_HOUR)

    def _has_new_terms(self, stated: StatedRequest, entry: OpenRequest, deadline_ms: float) -> bool:
        known = entry.request
        return (
            stated.energy_wh != (None if entry.assumed_energy else known.energy_wh)
            or (stated.due_ms is None) != entry.assumed_deadline
            or (
                not entry.assumed_deadline
                and abs(deadline_ms - entry.lag_ms - entry.deadline_ms) > self._settings.lease_ms
            )
            or _terms(stated) != _terms(known)
        )

    def _out_of_reach(self, device: str, stated: StatedRequest) -> bool:
        if self._settings.replay or stated.remaining_wh is None or stated.due_ms is None:
            return False
        most_w: float = self._settings.highest_cap_w
        if wiring := self._wiring.of(device):
            most_a = min(self._wiring.tree.fuses_a[fuse] for fuse in wiring.fuses)
            most_w = min(most_w, most_a / wiring.amps_per_kw * 1000 + 1e-6)
        top_w = max((w for w in stated.modes_w if w <= most_w), default=0)
        return stated.remaining_wh > 1.02 * top_w * stated.due_ms / MS_PER_HOUR

    def _save(self, device: str, entry: OpenRequest, *, urgent: bool) -> None:
        entry.saved_ms = entry.seen_ms
        date_s = self._clock.date_s
        stored = StoredRequest(**entry.facts(), asked_s=date_s(entry.asked_ms), deadline_s=date_s(entry.deadline_ms))
        self._store.put("request", device, stored, urgent=urgent)


def _counted_wh(request: Request) -> int:
    return request.energy_wh - request.remaining_wh


def _terms(request: Request | StatedRequest) -> tuple[object, ...]:
    return request.modes_w, request.criticality, request.mobile, request.interruptible
