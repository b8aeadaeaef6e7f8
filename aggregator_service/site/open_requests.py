"""The requests that are open at a site. They outlast a device's silence and the site's restarts."""

from dataclasses import dataclass

from msgspec import Struct

from aggregator_service.protocol.messages import Finished, Report, Request
from aggregator_service.protocol.units import MS_PER_HOUR
from aggregator_service.settings.site_settings import SiteSettings
from aggregator_service.storage.store import Store
from aggregator_service.storage.wall_clock import WallClock

PROGRESS_MS = 30_000  # between writes that hold only progress
LOST_MS = 86_400_000  # of silence, after which a request is given up


class _Stored(Struct, frozen=True):
    request: Request
    boot: str
    name: str
    asked_s: float
    deadline_s: float
    lag_ms: int
    delivered_before_wh: int
    impossible: bool


@dataclass(slots=True)
class OpenRequest:
    request: Request
    boot: str
    name: str
    asked_ms: int
    deadline_ms: float
    delivered_before_wh: int  # when it came here; less than 0 if trips have added more than it has drawn
    seen_ms: int
    saved_ms: int
    lag_ms: int = 0  # by how much the device's countdown is behind, having stood still during a power cut
    impossible: bool = False  # it could not be met even with the site to itself


class OpenRequests:
    def __init__(self, settings: SiteSettings, store: Store, clock: WallClock, now_ms: int) -> None:
        self._settings, self._store, self._clock = settings, store, clock
        self._swept_ms = now_ms
        self.entries = {
            device: OpenRequest(
                s.request, s.boot, s.name, clock.instant_ms(s.asked_s), clock.instant_ms(s.deadline_s),
                s.delivered_before_wh, now_ms, now_ms, s.lag_ms, s.impossible,
            )
            for device, s in store.read("request", _Stored).items()
        }  # fmt: skip
        self.arrivals: list[tuple[str, Request]] = []  # new here since the last plan

    def update(self, device: str, report: Report, now_ms: int) -> bool:
        """Returns whether the request is new, changed or closed."""
        request, entry, changed = report.request, self.entries.get(device), False
        if entry and (report.moving or request is None or request.id != entry.request.id):
            self.close(device, "moved" if report.moving else "cancelled", now_ms)
            entry, changed = None, True
        if report.moving or request is None or not (entry or request.remaining_wh):
            return changed
        deadline_ms = now_ms + request.due_ms / self._settings.speed
        if entry is None:
            before_wh = request.energy_wh - request.remaining_wh
            entry = OpenRequest(request, report.boot, report.name, now_ms, deadline_ms, before_wh, now_ms, now_ms)
            entry.impossible = not before_wh and self._out_of_reach(request)
            self._open(device, entry, now_ms)
            changed = True
        elif report.boot != entry.boot:
            entry.boot, entry.lag_ms, changed = report.boot, max(0, round(deadline_ms - entry.deadline_ms)), True
        elif abs(deadline_ms - entry.lag_ms - entry.deadline_ms) > self._settings.lease_ms or _terms(request) != _terms(
            entry.request
        ):
            entry.lag_ms, entry.impossible, changed = 0, self._out_of_reach(request), True
        entry.request, entry.deadline_ms, entry.seen_ms = request, deadline_ms - entry.lag_ms, now_ms
        if not request.remaining_wh:
            self.close(device, "finished", now_ms)
            return True
        if changed or now_ms - entry.saved_ms >= PROGRESS_MS:
            self._save(device, entry, urgent=changed)
        return changed

    def close(self, device: str, outcome: str, now_ms: int) -> None:
        entry, date_s = self.entries.pop(device), self._clock.date_s
        request = entry.request
        delivered_wh = max(0, request.energy_wh - request.remaining_wh - entry.delivered_before_wh)
        times_s = map(date_s, (entry.asked_ms, entry.deadline_ms, now_ms))
        self._store.append(
            Finished(
                device, entry.name, request.id, outcome, request.energy_wh, delivered_wh, request.remaining_wh, *times_s
            )
        )
        self._store.put("request", device, None)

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

    def _out_of_reach(self, request: Request) -> bool:
        top_w = max((w for w in request.modes_w if w <= self._settings.highest_cap_w), default=0)
        return not self._settings.replay and request.remaining_wh > 1.02 * top_w * request.due_ms / MS_PER_HOUR

    def _save(self, device: str, e: OpenRequest, *, urgent: bool) -> None:
        asked_s, deadline_s, e.saved_ms = self._clock.date_s(e.asked_ms), self._clock.date_s(e.deadline_ms), e.seen_ms
        stored = _Stored(e.request, e.boot, e.name, asked_s, deadline_s, e.lag_ms, e.delivered_before_wh, e.impossible)
        self._store.put("request", device, stored, urgent=urgent)


def _terms(request: Request) -> tuple[object, ...]:
    return request.energy_wh, request.modes_w, request.criticality, request.mobile, request.interruptible
