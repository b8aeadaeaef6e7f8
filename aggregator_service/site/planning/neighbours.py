"""A live site's dealings with its neighbours under `lookahead`: their room, advice to leave, and reservations."""

import contextlib

from msgspec import Struct

from aggregator_service.protocol import topics
from aggregator_service.protocol.messages import (
    MAX_ROUTES,
    Ask,
    Invitation,
    Message,
    RefusedError,
    Reservation,
    Status,
    decode,
    encode,
)
from aggregator_service.protocol.units import milli_down
from aggregator_service.scheduling.lookahead.advice import Advice, Way, advise, may_shed
from aggregator_service.scheduling.lookahead.room import ROOM_SLOTS, Inbound, Load, admit, load_ahead
from aggregator_service.scheduling.model import Snapshot, Waiting
from aggregator_service.settings.site_settings import SiteSettings
from aggregator_service.site.planning.planner import modes_kw
from aggregator_service.storage.store import Store
from aggregator_service.storage.wall_clock import WallClock


def invitation(advice: Advice, number: int, slot_ms: int) -> Invitation:
    bid_permille = max(0, round(advice.bid * 1000))
    return Invitation(number, bid_permille, round(advice.max_slots * slot_ms), milli_down(advice.max_kwh + 1e-6))


class Reserved(Struct, frozen=True):
    ask: Ask
    asked_ms: int
    lapses_ms: int


class _Stored(Struct, frozen=True):
    ask: Ask
    asked_s: float
    lapses_s: float


class Neighbours:
    def __init__(self, settings: SiteSettings, store: Store, clock: WallClock) -> None:
        self.reserved = {
            device: Reserved(stored.ask, clock.instant_ms(stored.asked_s), clock.instant_ms(stored.lapses_s))
            for device, stored in store.read("reservation", _Stored).items()
        }
        self.asks: dict[str, Ask] = {}  # not yet answered
        self._settings, self._store, self._clock = settings, store, clock
        self._routes = settings.routes[:MAX_ROUTES]
        self._statuses: dict[str, tuple[Status, int]] = {}  # with the time until which each is trusted
        self._rounds = 0

    def hear_status(self, site: str, payload: bytes, now_ms: int) -> None:
        self._statuses.pop(site, None)
        with contextlib.suppress(RefusedError):
            status = decode(payload, Status)
            if status.online and len(status.room_wh) == len(ROOM_SLOTS) - 1:
                self._statuses[site] = (status, now_ms + status.ttl_ms)

    def hear_ask(self, device: str, ask: Ask) -> None:
        self._check_room()
        self.asks[device] = ask

    def release(self, device: str) -> bool:
        """End the device's reservation. Returns whether it had one."""
        if self.reserved.pop(device, None) is None:
            return False
        self._store.put("reservation", device, None, urgent=False)
        return True

    def reserve(self, device: str, ask: Ask, now_ms: int) -> None:
        self._check_room()
        hold_ms = (ask.ms + max(ask.ms // 2, self._settings.slot_ms)) // self._settings.speed
        self.reserved[device] = Reserved(ask, now_ms, now_ms + hold_ms)
        stored = _Stored(ask, self._clock.date_s(now_ms), self._clock.date_s(now_ms + hold_ms))
        self._store.put("reservation", device, stored)

    def expected(self, now_ms: int) -> dict[str, Inbound]:
        for device in [device for device, place in self.reserved.items() if place.lapses_ms <= now_ms]:
            self.release(device)
        return {id: self.inbound(id, place.ask, now_ms - place.asked_ms) for id, place in self.reserved.items()}

    def load(self, site: Snapshot, now_ms: int) -> Load:
        return load_ahead(site, list(self.expected(now_ms).values()))

    def answer_asks(self, site: Snapshot, now_ms: int, *, is_open: bool) -> list[Message]:
        settings, asks, self.asks = self._settings, self.asks, {}
        for device in asks:  # a repeated ask is weighed afresh, not on top of itself
            self.release(device)
        candidates = [self.inbound(device, ask, 0) for device, ask in asks.items() if is_open]
        for accepted in admit(self.load(site, now_ms), candidates, site.slot_hours):
            self.reserve(accepted.request.id, asks[accepted.request.id], now_ms)
        return [
            Message(
                topics.to_device(device, "reservation", settings.id),
                encode(Reservation(ask.boot, ask.seq, device in self.reserved)),
            )
            for device, ask in asks.items()
        ]

    def invitations(self, site: Snapshot, now_ms: int) -> dict[str, Invitation]:
        slot_ms = self._settings.slot_ms
        if not may_shed(site):
            return {}
        ways = [
            Way(
                route.ms / slot_ms,
                route.wh / 1000,
                Load.published(status.room_wh, status.cap_w / 1000, site.slot_hours),
            )
            for route in self._routes
            if route.to in self._statuses and self._statuses[route.to][1] > now_ms
            for status in [self._statuses[route.to][0]]
        ]
        self._rounds += 1
        advice = advise(site, self.load(site, now_ms), ways) if ways else {}
        return {device: invitation(terms, self._rounds, slot_ms) for device, terms in advice.items()}

    def inbound(self, device: str, ask: Ask, since_ms: int) -> Inbound:
        elapsed_ms, slot_ms = max(0, since_ms) * self._settings.speed, self._settings.slot_ms
        asked = ask.request
        remaining_kwh, due_slots = max(1, asked.remaining_wh + ask.wh) / 1000, (asked.due_ms - elapsed_ms) / slot_ms
        request = Waiting(
            id=device,
            remaining_kwh=remaining_kwh,
            energy_kwh=asked.energy_wh / 1000,
            due_slots=due_slots,
            modes_kw=modes_kw(asked.modes_w),
        )
        return Inbound(request, max(0, ask.ms - elapsed_ms) / slot_ms, ask.bid_permille / 1000)

    def _check_room(self) -> None:
        if len(self.reserved) + len(self.asks) >= self._settings.max_devices:
            raise RefusedError(f"the site is full: it takes {self._settings.max_devices} reservations")
