"""Works out a month's statements from the sites' charges. Every charge is on exactly one statement."""

from collections.abc import Mapping, Sequence
from datetime import datetime
from decimal import Decimal
from typing import Literal, NamedTuple
from zoneinfo import ZoneInfo

from msgspec import Struct, field

from aggregator_service.protocol.accounts import Charge, Month, card_of
from site_portal.billing.money import rounded, split
from site_portal.billing.register import Driver, Holding, Register

Mark = Literal["estimated", "incomplete", "readings_differ", "guessed_price", "unpriced"]

NOT_CALIBRATED = "This is not legally calibrated metering."
NOT_FINAL = "Not final: the month has not ended, so charges and amounts may still change."


class SiteMonth(NamedTuple):
    """What one site has answered."""

    month: Month
    charges: list[Charge]
    kept_from_s: float | None = None


class ChargeLine(Struct, kw_only=True):
    site: str
    charger: str
    card: str
    start: datetime
    end: datetime
    first_register_wh: int | None
    last_register_wh: int | None
    energy_wh: int
    estimated_wh: int
    unpriced_wh: int
    price: Decimal | None  # of the whole charge; None if none of its energy has a price
    price_per_kwh: Decimal | None  # the mean, before the price was rounded; None if any energy is unpriced
    currency: str
    marks: list[Mark]


class DemandLine(Struct, kw_only=True):
    """A share of what charging has added to a site's demand charge."""

    site: str
    shared: Decimal  # among all statements
    by: Literal["by_energy", "by_peak"]
    own_wh: int
    all_wh: int  # 0 if no charge has a part in it; the statement without a card then has the whole amount
    price: Decimal
    currency: str


class Total(Struct):
    """The sum of a statement's lines in one currency."""

    currency: str
    charges: int = 0
    energy_wh: int = 0
    estimated_wh: int = 0
    unpriced_wh: int = 0
    energy_price: Decimal | None = None
    demand_price: Decimal | None = None
    price: Decimal | None = None
    marks: list[Mark] = field(default_factory=list)


class Statement(Struct):
    """For a driver; or for a card that belongs to nobody; or, with neither, for the charges without a card."""

    name: str
    driver: str = ""
    card: str = ""
    charges: list[ChargeLine] = field(default_factory=list)
    demand: list[DemandLine] = field(default_factory=list)
    totals: list[Total] = field(default_factory=list)


class Period(Struct):
    site: str
    start: datetime
    end: datetime


class MonthStatements(Struct, kw_only=True):
    month: str
    is_final: bool
    timezone: str
    made: datetime
    periods: list[Period]
    notes: list[str]  # that hold for every statement
    statements: list[Statement]  # drivers by name, then cards that belong to nobody, then the charges without a card


def empty_statement(driver: Driver | None, card: str = "") -> Statement:
    if driver:
        return Statement(driver.name, driver=driver.id)
    return Statement(f"Card {card} (no driver)", card=card) if card else Statement("Charges without a card")


def month_statements(
    name: str, sites: Mapping[str, SiteMonth], register: Register, zone: ZoneInfo, now_s: float
) -> MonthStatements:
    holdings, statements = register.holdings(), dict[tuple[str, str], Statement]()

    def statement_of(driver: Driver | None, card: str) -> Statement:
        key = (driver.id, "") if driver else ("", card)
        return statements.get(key) or statements.setdefault(key, empty_statement(driver, card))

    for site, (month, charges, _) in sites.items():
        weights_wh: dict[tuple[str, str], float] = {}
        for charge in charges:
            card = card_of(charge.tag)
            statement = statement_of(_holder(holdings.get(card, ()), charge), card)
            statement.charges.append(charge_line(site, charge, month.currency, zone))
            key = statement.driver, statement.card
            weight_wh = charge.peak_wh if month.demand_share == "by_peak" else charge.delivered_wh
            weights_wh[key] = weights_wh.get(key, 0) + weight_wh
        for key, line in _demand_lines(site, month, weights_wh).items():
            (statements.get(key) or statement_of(None, "")).demand.append(line)
    for statement in statements.values():
        statement.charges.sort(key=lambda line: (line.start.timestamp(), line.site, line.charger))
        statement.totals = _totals(statement)
    is_final = all(site.month.is_closed for site in sites.values())
    return MonthStatements(
        month=name,
        is_final=is_final,
        timezone=zone.key,
        made=local_time(now_s, zone),
        periods=[
            Period(id, local_time(site.month.from_s, zone), local_time(site.month.to_s, zone))
            for id, site in sites.items()
        ],
        notes=[*[NOT_FINAL] * (not is_final), *_dropped(sites, zone), NOT_CALIBRATED],
        statements=sorted(statements.values(), key=lambda s: (not s.driver, not s.card, s.name.casefold())),
    )


def charge_line(site: str, charge: Charge, currency: str, zone: ZoneInfo) -> ChargeLine:
    first_wh, last_wh = charge.first_register_wh, charge.last_register_wh
    unpriced_wh = charge.delivered_wh if charge.price is None else charge.unpriced_wh
    marks: dict[Mark, object] = {
        "estimated": charge.estimated_wh,
        "incomplete": charge.is_incomplete,
        "readings_differ": first_wh is not None and last_wh is not None and last_wh - first_wh != charge.delivered_wh,
        "guessed_price": charge.is_price_guessed,
        "unpriced": unpriced_wh,
    }
    per_kwh = None
    if charge.price is not None and charge.delivered_wh and not unpriced_wh:
        per_kwh = Decimal(f"{charge.price * 1000 / charge.delivered_wh:z.4f}")
    return ChargeLine(
        site=site,
        charger=charge.name or charge.device,
        card=card_of(charge.tag),
        start=local_time(charge.asked_s, zone),
        end=local_time(charge.ended_s, zone),
        first_register_wh=first_wh,
        last_register_wh=last_wh,
        energy_wh=charge.delivered_wh,
        estimated_wh=charge.estimated_wh,
        unpriced_wh=unpriced_wh,
        price=None if charge.price is None else rounded(charge.price, currency),
        price_per_kwh=per_kwh,
        currency=currency,
        marks=[mark for mark, applies in marks.items() if applies],
    )


def local_time(date_s: float, zone: ZoneInfo) -> datetime:
    return datetime.fromtimestamp(int(date_s), zone)


def _holder(holdings: Sequence[tuple[Holding, Driver]], charge: Charge) -> Driver | None:
    return next((driver for held, driver in holdings if held.covers(charge.asked_s)), None)


def _demand_lines(
    site: str, month: Month, weights_wh: Mapping[tuple[str, str], float]
) -> dict[tuple[str, str], DemandLine]:
    shared = rounded(month.added_demand_charge, month.currency)
    if month.demand_share == "none" or shared <= 0:
        return {}
    # Sorted, so that the odd cents do not depend on the order in which the charges came.
    parts_wh = {key: wh for key, wh in sorted(weights_wh.items()) if wh > 0}
    all_wh = sum(parts_wh.values())
    prices = split(shared, list(parts_wh.values()), month.currency) if parts_wh else [shared]
    return {
        key: DemandLine(
            site=site,
            shared=shared,
            by=month.demand_share,
            own_wh=round(wh),
            all_wh=round(all_wh),
            price=price,
            currency=month.currency,
        )
        for (key, wh), price in zip((parts_wh or {("", ""): 0}).items(), prices, strict=True)
    }


def _totals(statement: Statement) -> list[Total]:
    totals = []
    for currency in sorted({line.currency for line in statement.charges} | {d.currency for d in statement.demand}):
        lines = [line for line in statement.charges if line.currency == currency]
        energy_price = _sum([line.price for line in lines])
        demand_price = _sum([share.price for share in statement.demand if share.currency == currency])
        total = Total(
            currency,
            charges=len(lines),
            energy_wh=sum(line.energy_wh for line in lines),
            estimated_wh=sum(line.estimated_wh for line in lines),
            unpriced_wh=sum(line.unpriced_wh for line in lines),
            energy_price=energy_price,
            demand_price=demand_price,
            price=_sum([energy_price, demand_price]),
            marks=sorted({mark for line in lines for mark in line.marks}),
        )
        totals.append(total)
    return totals


def _sum(prices: list[Decimal | None]) -> Decimal | None:
    known = [price for price in prices if price is not None]
    return sum(known, Decimal()) if known else None


def _dropped(sites: Mapping[str, SiteMonth], zone: ZoneInfo) -> list[str]:
    return [
        f"Charges may be missing: {id} no longer keeps those from before {local_time(site.kept_from_s, zone):%Y-%m-%d}."
        for id, site in sites.items()
        if site.kept_from_s and site.kept_from_s > site.month.from_s
    ]
