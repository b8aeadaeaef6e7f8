"""A live site's dealings with its neighbours under `lookahead`: their room, advice to leave, and reservations."""

import contextlib
from dataclasses import dataclass

from aggregator_service import topics
from aggregator_service.messages import (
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
from aggregator_service.planner import as_waiting
from aggregator_service.scheduling.lookahead.advice import Advice, Way, advise, may_shed
from aggregator_service.scheduling.lookahead.room import ROOM_SLOTS, Inbound, Load, admit, load_ahead
from aggregator_service.scheduling.model import Snapshot
from aggregator_service.site_settings import SiteSettings
from aggregator_service.units import milli_down


def invitation(advice: Advice, number: int, slot_ms: int) -> Invitation:
    bid_permille = max(0, round(advice.bid * 1000))
    return Invitation(number, bid_permille, round(advice.max_slots * slot_ms), milli_down(advice.max_kwh + 1e-6))


@dataclass(slots=True, frozen=True)
class Booking:
    ask: Ask
    asked_ms: int
    lapses_ms: int


class Exchange:
    def __init__(self, settings: SiteSettings) -> None:
        self.bookings: dict[str, Booking] = {}  # by device
        self.asks: dict[str, Ask] = {}  # not yet answered
        self._settings = settings
        self._routes = settings.routes[:MAX_ROUTES]
        self._statuses: dict[str, tuple[Status, int]] = {}  # with the time until which each is trusted
        self._rounds = 0

    def subscriptions(self) -> list[str]:
        statuses = [topics.of_site(route.to, "status") for route in self._routes]
        return [topics.to_site(self._settings.id, "reserve", "+"), *statuses]

    def hear_status(self, site: str, payload: bytes, now_ms: int, *, retained: bool) -> None:
        self._statuses.pop(site, None)
        with contextlib.suppress(RefusedError):
            status = decode(payload, Status)
            if status.online and not retained and len(status.room_wh) == len(ROOM_SLOTS) - 1:
                self._statuses[site] = (status, now_ms + status.ttl_ms)

    def hear_ask(self, device: str, ask: Ask) -> None:
        if len(self.bookings) + len(self.asks) >= self._settings.max_devices:
            raise RefusedError(f"the site is full: it takes {self._settings.max_devices} reservations")
        self.asks[device] = ask

    def load(self, site: Snapshot, now_ms: int) -> Load:
        self.bookings = {device: booking for device, booking in self.bookings.items() if booking.lapses_ms > now_ms}
        return load_ahead(site, [self._inbound(id, b.ask, now_ms - b.asked_ms) for id, b in self.bookings.items()])

    def answer_asks(self, site: Snapshot, now_ms: int, *, is_open: bool) -> list[Message]:
        settings, asks, self.asks = self._settings, self.asks, {}
        for device in asks:  # a repeated ask is weighed afresh, not on top of itself
            self.bookings.pop(device, None)
        candidates = [self._inbound(device, ask, 0) for device, ask in asks.items() if is_open]
        for accepted in admit(self.load(site, now_ms), candidates, site.slot_hours):
            ask = asks[accepted.request.id]
            hold_ms = (ask.ms + max(ask.ms // 2, settings.slot_ms)) // settings.speed
            self.bookings[accepted.request.id] = Booking(ask, now_ms, now_ms + hold_ms)
        return [
            Message(
                topics.to_device(device, "reservation", settings.id),
                encode(Reservation(ask.boot, ask.seq, device in self.bookings)),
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

    def _inbound(self, device: str, ask: Ask, since_ms: int) -> Inbound:
        elapsed_ms, slot_ms = since_ms * self._settings.speed, self._settings.slot_ms
        request = as_waiting(device, ask.request, -ask.wh, elapsed_ms, slot_ms)
        return Inbound(request, max(0, ask.ms - elapsed_ms) / slot_ms, ask.bid_permille / 1000)
