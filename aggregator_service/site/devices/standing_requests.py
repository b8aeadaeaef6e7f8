"""Tells devices to start their standing requests, with the commands that an operator would send."""

from aggregator_service.protocol import topics
from aggregator_service.protocol.messages import Message, encode
from aggregator_service.protocol.units import milli_up
from aggregator_service.settings.site_settings import SiteSettings
from aggregator_service.settings.standing import StandingRequest
from aggregator_service.site.devices.device import Device
from aggregator_service.site.devices.in_lease import DevicesInLease
from aggregator_service.storage.store import Store
from aggregator_service.storage.wall_clock import WallClock

PREFIX = "standing-"
LOOK_MS = 1000
REPEAT_MS = 30_000


class StandingRequests:
    def __init__(self, settings: SiteSettings, in_lease: DevicesInLease, store: Store, clock: WallClock) -> None:
        self._settings, self._in_lease, self._store, self._clock = settings, in_lease, store, clock
        self._begun = store.read("standing", str)  # the last one begun on each device, so that a cancel holds
        self._told: dict[str, tuple[object, int]] = {}
        self._look_ms = 0

    def commands(self, now_ms: int) -> list[Message]:
        if not self._settings.standing or abs(now_ms - self._look_ms) < LOOK_MS:
            return []
        self._look_ms, date_s = now_ms, self._clock.date_s(now_ms)
        nearest: dict[str, tuple[float, str, StandingRequest]] = {}
        for standing in self._settings.standing:
            due = standing.deadline(self._settings.timezone, date_s)
            if due and (standing.device not in nearest or due.timestamp() < nearest[standing.device][0]):
                nearest[standing.device] = (due.timestamp(), f"{PREFIX}{due:%Y%m%d-%H%M}", standing)
        messages = []
        for id, (due_s, request_id, standing) in nearest.items():
            if (device := self._in_lease.devices.get(id)) and (step := self._next_step(device, request_id)):
                last, told_ms = self._told.get(id, (None, 0))
                if step != last or now_ms - told_ms >= REPEAT_MS:
                    self._told[id] = (step, now_ms)
                    terms = {"energy_wh": milli_up(standing.kwh), "due_ms": round((due_s - date_s) * 1000)}
                    messages.append(Message(topics.command(id), encode(step | terms)))
        return messages

    def _next_step(self, device: Device, request_id: str) -> dict[str, object] | None:
        request = device.report.request
        if request and request.id == request_id and self._begun.get(device.id) != request_id:
            self._begun[device.id] = request_id
            self._store.put("standing", device.id, request_id)
        if not (request and request.is_open):
            return None if self._begun.get(device.id) == request_id else {"do": "start", "id": request_id}
        if request.energy_wh is None and request.due_ms is None:  # a car that has just asked to charge
            return {"do": "change", "id": request.id}
        is_outdated = request.id.startswith(PREFIX) and request.id < request_id
        return {"do": "cancel", "id": request.id} if is_outdated else None
