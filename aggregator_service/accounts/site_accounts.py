"""A site's accounts as a whole, and its answers to questions about them."""

import math
from collections.abc import Iterable, Sequence
from typing import Literal
from zoneinfo import ZoneInfo

from msgspec.structs import replace

from aggregator_service.accounts.charges import Charges
from aggregator_service.accounts.dimmings import Dimmings
from aggregator_service.accounts.journal import Journal
from aggregator_service.accounts.meter_log import MeterLog
from aggregator_service.accounts.months import Months
from aggregator_service.accounts.pricing import Pricing
from aggregator_service.accounts.records import Records
from aggregator_service.accounts.retention import Retention
from aggregator_service.protocol.accounts import Dimming, Month, card_of
from aggregator_service.protocol.messages import Answer, Command, RefusedError
from aggregator_service.settings.meters import MeterSettings
from aggregator_service.settings.site_settings import SiteSettings
from aggregator_service.settings.tariff import TariffSettings
from aggregator_service.storage.store import Store
from aggregator_service.tariffs.prices import Prices

PAGE_ROWS = 1000
PAGE_CHARGES = 200
PAGE_LINES = 10_000  # a page of charges ends early at this many lines, so that it is quick and fits a message
SWEEP_S = 60
YEARS = range(1971, 5000)  # in which a month can be asked for
QUESTIONS = ("finished", "months", "charges", "quarters", "dimmings")


class Accounts:
    def __init__(
        self, site: SiteSettings, prices: Prices | None, meter: MeterSettings | None, store: Store, date_s: float
    ) -> None:
        """`meter` is the one on the whole supply."""
        tariff = site.tariff or TariffSettings()
        measures: Literal["", "all", "other"] = (
            "" if not meter else "all" if meter.traits().includes_devices else "other"
        )
        self.journal = journal = Journal(store, prices if tariff.has_prices else None, site.speed, measures, date_s)
        self.records = Records(store)
        self.charges = Charges(journal, self.records, store, site.lease_ms / 1000, is_priced=tariff.has_prices)
        self.meter = MeterLog(site, meter, journal) if meter else None
        self.months, self.dimmings = Months(tariff, ZoneInfo(site.timezone), journal, store), Dimmings(journal, store)
        self._retention = Retention(site.id, site.keep_years, self.months, self.records, store)
        self._retention.review()
        self._store, self._swept_s = store, date_s
        self._figures: tuple[object, dict[str, Month]] = (None, {})
        self._prices_so_far: dict[str, tuple[object, float]] = {}

    def tick(self, date_s: float, cap_w: int) -> None:
        self.journal.tick(date_s, cap_w)
        if self.months.tick():
            self._retention.review()
        self._retention.tick()
        if not 0 <= date_s - self._swept_s < SWEEP_S:
            self._swept_s = date_s
            self.charges.sweep(date_s)

    def prices_so_far(self, devices: Iterable[str]) -> dict[str, float]:
        """What the drivers at these devices pay for their present charges."""
        pricing, known, prices = Pricing(self.journal), self._prices_so_far, {}
        for device in devices:
            if charge := self.charges.present.get(device):
                basis = (self.journal.revision, charge.request, charge.count_wh)
                is_known = device in known and known[device][0] == basis
                price = known[device][1] if is_known else pricing.amounts(charge.lines, charge.cost).price
                prices[device] = (basis, round(price or 0, 3))
        self._prices_so_far = dict(prices)
        return {device: price for device, (_, price) in prices.items()}

    def check_erasable(self, tag: str, from_s: float, to_s: float) -> None:
        if not (card := card_of(tag)):
            raise RefusedError("missing field `tag`")
        if self.charges.is_charging(card, from_s, to_s):
            raise RefusedError("tag: a car is plugged in with this card; erase it when that charge has ended")

    def erase(self, tag: str, from_s: float, to_s: float) -> None:
        """The card's charges that began in that time stay, without the card."""
        self.check_erasable(tag, from_s, to_s)
        self.records.erase_card(card_of(tag), from_s, to_s)

    def answer(self, command: Command) -> Answer:
        """`command.do` is one of `QUESTIONS`."""
        if command.month and int(command.month[:4]) not in YEARS:
            raise RefusedError(f"month: expected a year from {YEARS[0]} to {YEARS[-1]}")
        answer, to_s = Answer(True, command.ref), min(command.to_s, (command.before - 0.5) / 1000)
        if command.do == "finished":
            page, pricing = self.records.latest(command.before, PAGE_ROWS), Pricing(self.journal)
            return replace(answer, finished=[pricing.finished(record) for _, record in page], next=next_page(page))
        if command.do == "months":
            month = self.months.with_figures(command.month or self.months.present.name)
            return replace(answer, month=month, months=self._month_names(), kept_from_s=self._retention.kept_from_s)
        if command.do == "quarters":
            quarters = self.journal.between(command.from_s, to_s, PAGE_ROWS)
            return replace(answer, quarters=[quarter for _, quarter in quarters], next=next_page(quarters))
        if command.do == "dimmings":
            span_ms = range(math.ceil(1000 * command.from_s), math.ceil(1000 * to_s))
            rows = self._store.dated("dimming", Dimming, span_ms, PAGE_ROWS)
            return replace(answer, dimmings=[row for _, row in rows], next=next_page(rows))
        return self._charges(command)

    def _charges(self, command: Command) -> Answer:
        month = self.months.named(command.month) if command.month else None
        from_s, to_s = (month.from_s, month.to_s) if month else (command.from_s, command.to_s)
        after = None if command.before == 2**62 else command.before
        page = self.records.ended_in(from_s, to_s, card_of(command.tag) or None, after, PAGE_CHARGES)
        pricing, charges, lines = Pricing(self.journal), [], 0
        for number, record in page:
            charge = pricing.charge(number, record, self._peak_windows_s(month or self.months.at(record.ended_s)))
            charges.append(replace(charge, lines=record.lines) if command.lines else charge)
            if (lines := lines + len(record.lines)) >= PAGE_LINES:
                break
        is_cut = len(charges) < len(page) or len(page) == PAGE_CHARGES
        return Answer(True, command.ref, charges=charges, next=charges[-1].number if is_cut else None)

    def _peak_windows_s(self, month: Month) -> list[tuple[float, float]]:
        if month.demand_share != "by_peak":
            return []
        if self._figures[0] != self.journal.revision:
            self._figures = self.journal.revision, {}
        if month.name not in (known := self._figures[1]):
            known[month.name] = self.months.with_figures(month.name)
        return known[month.name].peak_windows_s

    def _month_names(self) -> list[str]:
        """Those in which the site ran or a charge ended, newest first."""
        names, before_s = set(self.months.stored), math.inf
        while len(names) < 1500 and (latest := self.records.ended_in(366 * 86_400, before_s, None, None, 1)):
            month = self.months.at(latest[0][1].ended_s)
            names.add(month.name)
            before_s = min(month.from_s, latest[0][1].ended_s)
        return sorted((name for name in names if int(name[:4]) in YEARS), reverse=True)


def next_page(rows: Sequence[tuple[int, object]]) -> int | None:
    return rows[-1][0] if len(rows) == PAGE_ROWS else None
