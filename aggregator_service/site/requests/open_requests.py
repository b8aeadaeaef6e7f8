"""The requests that are open at a site. They outlast a device's silence and the site's restarts."""

from collections.abc import Callable

from aggregator_service.accounts.charges import Charges
from aggregator_service.accounts.open_charge import OpenCharge
from aggregator_service.loads.underdraw import draws_nothing
from aggregator_service.protocol.messages import Closed, Measured, Report, Request, StatedRequest
from aggregator_service.protocol.units import MS_PER_HOUR
from aggregator_service.settings.site_settings import SiteSettings
from aggregator_service.site.requests.assumed_needs import completed
from aggregator_service.site.requests.closed_requests import ClosedRequests
from aggregator_service.site.requests.open_request import OpenRequest, StoredRequest
from aggregator_service.site.requests.visit_log import VisitLog
from aggregator_service.storage.store import Store
from aggregator_service.storage.wall_clock import WallClock

PROGRESS_MS = 30_000  # between writes that hold only progress
LOST_MS = 86_400_000  # a request whose device is silent for this long is given up


class OpenRequests:
    def __init__(
        self,
        settings: SiteSettings,
        is_impossible: Callable[[str, StatedRequest], bool],
        visits: VisitLog | None,
        charges: Charges,
        store: Store,
        clock: WallClock,
        now_ms: int,
    ) -> None:
        self._settings, self._store, self._clock = settings, store, clock
        self._is_impossible, self._visits, self._charges, self._swept_ms = is_impossible, visits, charges, now_ms
        self._records = ClosedRequests(charges, store, clock)
        requests = store.read("request", StoredRequest)
        self.entries = {
            device: OpenRequest(
                **stored.facts(),
                asked_ms=clock.instant_ms(stored.asked_s),
                deadline_ms=clock.instant_ms(stored.deadline_s),
                seen_ms=now_ms,
                saved_ms=now_ms,
            )
            for device, stored in requests.items()
        }
        for device, stored in requests.items():
            charges.take_over(_as_charge(device, stored, clock.date_s(now_ms)))
        self._unrecorded: dict[str, OpenRequest] = {}  # the last ended request of each device that keeps records
        self.arrivals: list[tuple[str, Request]] = []  # new here since the last plan

    def update(self, device: str, report: Report, now_ms: int) -> bool:
        """Follow the request in a device's report. Returns whether a request has opened, changed or closed."""
        is_changed = self._follow_request(device, report, now_ms)
        if report.keeps_records or report.request is None:
            self._charges.follow(device, report, self._own_count(device, report), self._clock.date_s(now_ms))
        return is_changed

    def _follow_request(self, device: str, report: Report, now_ms: int) -> bool:
        has_closed = self._close_if_gone(device, report, now_ms)
        stated, entry = report.request, self.entries.get(device)
        if report.moving or stated is None or not (entry or stated.is_open):
            return has_closed
        request = completed(stated, self._delivered_wh(stated, entry, now_ms))
        deadline_ms = now_ms + request.due_ms / self._settings.speed
        if entry is None:
            entry, is_changed = self._open(device, report, stated, request, now_ms), True
        else:
            is_changed = self._follow_terms(device, entry, report.boot, stated, deadline_ms)
        if is_changed := is_changed or stated.at_once != entry.at_once or stated.tag != entry.tag:
            entry.odds = None
        entry.deadline_ms, entry.at_once, entry.tag = deadline_ms - entry.lag_ms, stated.at_once, stated.tag
        entry.assumed_energy, entry.assumed_deadline = stated.energy_wh is None, stated.due_ms is None
        taken_wh = 0 if request.remaining_wh else self._taken_wh(entry, now_ms)
        self._follow_progress(entry, request, report, now_ms)
        if not entry.keeps_records:
            measured = Measured(request.id, max(0, entry.counted_wh - entry.delivered_before_wh))
            self._charges.follow(device, report, measured, self._clock.date_s(now_ms))
        if not request.remaining_wh:
            if self._visits and not entry.keeps_records:
                self._visits.note_end(entry, taken_wh, now_ms, is_full=True, has_left=False)
            self.close(device, "finished", now_ms)
            return True
        if is_changed or now_ms - entry.saved_ms >= PROGRESS_MS:
            self._save(device, entry, urgent=is_changed)
        return is_changed

    def close(self, device: str, outcome: str, now_ms: int) -> None:
        entry = self.entries.pop(device)
        if entry.keeps_records:
            self._unrecorded[device] = entry
        else:
            self._records.add_open(device, entry, outcome, now_ms)
        self._store.put("request", device, None)

    def record(self, device: str, name: str, closed: Closed) -> None:
        """Store a device's own record of a request."""
        known = (self.entries.get(device), self._unrecorded.get(device))
        entry = next((entry for entry in known if entry and entry.request.id == closed.id), None)
        if self._records.add_own(device, name, closed) and self._visits and entry:
            self._visits.note_record(entry, closed)

    def sweep(self, now_ms: int) -> None:
        if now_ms - self._swept_ms >= 60_000:
            self._swept_ms = now_ms
            for device in [device for device, entry in self.entries.items() if now_ms - entry.seen_ms >= LOST_MS]:
                self._note_leaving(self.entries[device], self.entries[device].seen_ms)
                self.close(device, "lost", now_ms)

    def _close_if_gone(self, device: str, report: Report, now_ms: int) -> bool:
        """Close the device's open request if the report no longer has it."""
        entry, stated = self.entries.get(device), report.request
        if entry is None or (stated and stated.id == entry.request.id and not report.moving):
            return False
        if not report.moving:
            self._note_leaving(entry, now_ms)
        self.close(device, "moved" if report.moving else "cancelled", now_ms)
        return True

    def _note_leaving(self, entry: OpenRequest, left_ms: int) -> None:
        if self._visits and not entry.keeps_records:
            self._visits.note_end(
                entry, self._taken_wh(entry, left_ms), left_ms, is_full=entry.seems_full, has_left=True
            )

    def _open(self, device: str, report: Report, stated: StatedRequest, request: Request, now_ms: int) -> OpenRequest:
        if len(self.entries) >= 2 * self._settings.max_devices:
            self.close(min(self.entries, key=lambda id: self.entries[id].seen_ms), "lost", now_ms)
        entry = self.entries[device] = OpenRequest(
            request=request,
            boot=report.boot,
            name=report.name,
            lag_ms=0,
            delivered_before_wh=_counted_wh(request),
            impossible=not _counted_wh(request) and self._is_impossible(device, stated),
            asked_ms=now_ms,
            deadline_ms=now_ms,
            seen_ms=now_ms,
            saved_ms=now_ms,
        )
        self.arrivals.append((device, request))
        return entry

    def _follow_terms(
        self, device: str, entry: OpenRequest, boot: str, stated: StatedRequest, deadline_ms: float
    ) -> bool:
        """Returns whether the device has restarted, or asks for something else than before."""
        if boot != entry.boot:
            entry.boot = boot
            entry.lag_ms = 0 if stated.due_ms is None else max(0, round(deadline_ms - entry.deadline_ms))
            return True
        if self._has_new_terms(stated, entry, deadline_ms):
            entry.lag_ms, entry.impossible = 0, self._is_impossible(device, stated)
            return True
        return False

    def _follow_progress(self, entry: OpenRequest, request: Request, report: Report, now_ms: int) -> None:
        entry.request, entry.seen_ms, entry.keeps_records = request, now_ms, report.keeps_records
        entry.drawing_w = report.mode_w if report.draw_w is None else report.draw_w
        if report.mode_w:
            entry.seems_full = draws_nothing(entry.drawing_w, report.mode_w) and _counted_wh(request) > 0

    def _own_count(self, device: str, report: Report) -> Measured | None:
        """The energy of the whole charge at a device that keeps records."""
        if not report.keeps_records or report.measured or (stated := report.request) is None:
            return report.measured if report.keeps_records else None
        if entry := self.entries.get(device):
            return Measured(stated.id, max(0, entry.counted_wh))
        return Measured(stated.id, max(0, (stated.energy_wh or 0) - (stated.remaining_wh or 0)))

    def _delivered_wh(self, stated: StatedRequest, entry: OpenRequest | None, now_ms: int) -> int:
        """The progress of a request that states no energy: the device's own count, or else the site's."""
        if stated.energy_wh or stated.delivered_wh is not None or entry is None:
            return stated.delivered_wh or 0
        return self._taken_wh(entry, now_ms)

    def _taken_wh(self, entry: OpenRequest, now_ms: int) -> int:
        """The energy in the last report, plus what its draw has added since."""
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

    def _save(self, device: str, entry: OpenRequest, *, urgent: bool) -> None:
        entry.saved_ms = entry.seen_ms
        date_s = self._clock.date_s
        stored = StoredRequest(**entry.facts(), asked_s=date_s(entry.asked_ms), deadline_s=date_s(entry.deadline_ms))
        self._store.put("request", device, stored, urgent=urgent)


def _as_charge(device: str, stored: StoredRequest, date_s: float) -> OpenCharge:
    return OpenCharge(
        device=device,
        request=stored.request.id,
        asked_s=stored.asked_s,
        read_s=date_s,
        seen_s=date_s,
        name=stored.name,
        tag=stored.tag,
        count_wh=max(0, _counted_wh(stored.request) - stored.delivered_before_wh),
        modes_w=stored.request.modes_w,
        keeps_records=stored.keeps_records,
        cost=stored.cost,
        cost_at_once=stored.cost_at_once,
    )


def _counted_wh(request: Request) -> int:
    return request.energy_wh - request.remaining_wh


def _terms(request: Request | StatedRequest) -> tuple[object, ...]:
    return request.modes_w, request.criticality, request.mobile, request.interruptible
