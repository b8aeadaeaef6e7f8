"""A site's stored visits: it learns from each request that ends, and gives each open request its odds."""

from collections.abc import Iterable, Sequence

from msgspec.structs import replace

from aggregator_service.accounts.records import Records
from aggregator_service.protocol.accounts import card_of
from aggregator_service.protocol.messages import Closed, Finished, PastVisit
from aggregator_service.protocol.units import MS_PER_HOUR
from aggregator_service.scheduling.car_odds import CarOdds, usual_wait_for
from aggregator_service.scheduling.history.site_history import SiteHistory, has_grown
from aggregator_service.scheduling.history.visits import MAX_VISITS, Visit
from aggregator_service.settings.site_settings import SiteSettings
from aggregator_service.settings.tariff import TariffSettings
from aggregator_service.site.requests.open_request import OpenRequest
from aggregator_service.site.site_clock import SiteClock
from aggregator_service.storage.store import Store

FORMAT = 1  # of the stored visits
LEAST_KWH = 0.05  # a car that was full with less teaches nothing
USUAL_TOP_KW = 7.4  # of a charge whose modes were not recorded
MAX_OPTED_OUT = 20_000


class VisitLog:
    def __init__(self, settings: SiteSettings, history: SiteHistory, store: Store, clock: SiteClock) -> None:
        self._history, self._store, self._clock, self._speed = history, store, clock, settings.speed
        tariff = settings.tariff or TariffSettings()
        self._wait_for = tariff.wait_for or usual_wait_for(tariff.worth_per_kwh)
        self.opted_out = {
            card_of(tag): tag for tag in store.read("opted_out", bool)
        }  # with the spelling that is stored
        self._stored = dict(sorted(store.read("visit", Visit).items(), key=lambda item: item[1].arrived_h))
        history.add_past(self._stored.values())
        if "visits_format" not in store.read("site", int):
            self._learn_from_records()

    def odds(self, entry: OpenRequest) -> CarOdds:
        visits = self._history.visits
        if entry.odds is None or has_grown(visits.count, entry.odds[0]):
            stated_h = None if entry.assumed_deadline else self._hours(entry.deadline_ms - entry.asked_ms)
            stated_kwh = None if entry.assumed_energy else entry.request.energy_wh / 1000
            entry.odds = visits.count, visits.odds(self._clock.hour(entry.asked_ms), entry.tag, stated_h, stated_kwh)
        return entry.odds[1]

    def may_wait(self, entry: OpenRequest) -> bool:
        return self.odds(entry).may_wait("stated" if card_of(entry.tag) in self.opted_out else self._wait_for)

    def note_end(self, entry: OpenRequest, taken_wh: float, ended_ms: float, *, is_full: bool, has_left: bool) -> None:
        need_kwh = self.odds(entry).likely_need_kwh(taken_wh / 1000, is_full=is_full)
        if need_kwh >= LEAST_KWH and ended_ms > entry.asked_ms:
            visit = Visit(
                arrived_h=round(self._clock.hour(entry.asked_ms), 4),
                stay_h=round(self._hours(ended_ms - entry.asked_ms), 4),
                need_kwh=round(need_kwh, 3),
                top_kw=max(entry.request.modes_w) / 1000,
                tag="" if card_of(entry.tag) in self.opted_out else entry.tag,
                stated_h=0
                if entry.assumed_deadline
                else max(0, round(self._hours(entry.deadline_ms - entry.asked_ms), 4)),
                stated_kwh=0 if entry.assumed_energy else entry.request.energy_wh / 1000,
                has_left=has_left,
            )
            self._history.visits.add(visit)
            self._save([visit])

    def note_record(self, entry: OpenRequest, closed: Closed) -> None:
        """A device that keeps records says when its car left, however long after the request was met."""
        is_full = entry.seems_full or (closed.energy_wh is not None and closed.delivered_wh >= closed.energy_wh)
        stay_ms = 1000 * (closed.ended_s - closed.asked_s)
        self.note_end(entry, closed.delivered_wh, entry.asked_ms + stay_ms, is_full=is_full, has_left=True)

    def learn(self, past: Sequence[PastVisit]) -> None:
        """Take in imported records. One that the site already has is passed over."""
        visits = (
            Visit(
                round(p.arrived_h, 4),
                p.stay_h,
                p.kwh,
                p.top_kw,
                "" if card_of(p.tag) in self.opted_out else p.tag,
                p.stated_h,
                p.stated_kwh,
            )
            for p in past
        )
        new = list({_key(visit): visit for visit in visits if _key(visit) not in self._stored}.values())
        self._history.add_past(new)
        self._save(new, urgent=True)

    def set_opted_out(self, tag: str, *, is_out: bool) -> None:
        """A card that opts out never waits on a guess, and the site forgets which visits were that card's."""
        card = card_of(tag)
        self._store.put("opted_out", self.opted_out.pop(card, card), None)
        if not is_out:
            return
        self._store.put("opted_out", card, True)
        self.opted_out[card] = card
        if len(self.opted_out) > MAX_OPTED_OUT:
            self.set_opted_out(next(iter(self.opted_out)), is_out=False)
        self._forget_card(card)

    def erase(self, tag: str) -> None:
        self.set_opted_out(tag, is_out=False)
        self._forget_card(card_of(tag))

    def _forget_card(self, card: str) -> None:
        self._history.visits.forget_card(card)
        for key in [key for key, visit in self._stored.items() if card_of(visit.tag) == card]:
            self._stored[key] = replace(self._stored[key], tag="")
            self._store.put("visit", key, self._stored[key])

    def _save(self, visits: Iterable[Visit], *, urgent: bool = False) -> None:
        for visit in visits:
            self._stored[key := _key(visit)] = visit
            self._store.put("visit", key, visit, urgent=urgent)
            if len(self._stored) > MAX_VISITS:
                del self._stored[oldest := next(iter(self._stored))]
                self._store.put("visit", oldest, None, urgent=False)

    def _learn_from_records(self) -> None:
        """A store from before there were visits has their facts in its records of closed requests."""
        with_records = self._store.read("recorded", list[str])
        rows = [
            row for _, row in Records(self._store).latest(2**62, MAX_VISITS) if row.outcome in ("finished", "cancelled")
        ]
        visits = [self._visit_of(row, is_own=row.device in with_records) for row in reversed(rows)]
        visits = [visit for visit in visits if visit.need_kwh >= LEAST_KWH and visit.stay_h > 0]
        self._history.add_past(visits)
        self._save(visits)
        self._store.put("site", "visits_format", FORMAT, urgent=False)

    def _visit_of(self, row: Finished, *, is_own: bool) -> Visit:
        """A record has a deadline at its end, and all the energy that it asked for, where nothing was stated."""
        stay_h, kwh = self._hours(1000 * (row.ended_s - row.asked_s)), row.delivered_wh / 1000
        stated_h = 0 if row.deadline_s == row.ended_s else max(0, self._hours(1000 * (row.deadline_s - row.asked_s)))
        stated_kwh = row.energy_wh / 1000 if stated_h or row.remaining_wh else 0
        has_left = is_own or row.outcome == "cancelled" or not stated_kwh
        top_kw = max(USUAL_TOP_KW, kwh / max(stay_h, 1e-3))
        return Visit(
            round(self._clock.hour_of(row.asked_s), 4), stay_h, kwh, top_kw, row.tag, stated_h, stated_kwh, has_left
        )

    def _hours(self, real_ms: float) -> float:
        return real_ms * self._speed / MS_PER_HOUR


def _key(visit: Visit) -> str:
    return f"{visit.arrived_h:.4f} {visit.stay_h:.4f} {visit.need_kwh:.3f}"
