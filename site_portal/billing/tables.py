"""A month's statements as rows for a spreadsheet: every line, or only the totals."""

from decimal import Decimal

from site_portal.billing.statements import ChargeLine, DemandLine, MonthStatements, Statement, Total

_WHO = ("month", "final", "driver", "name")
_LINE = (
    *("item", "site", "charger", "card", "start", "end", "first_reading_kwh", "last_reading_kwh"),
    *("energy_kwh", "estimated_kwh", "unpriced_kwh", "price_per_kwh", "price", "currency", "marks", "note"),
)
_TOTAL = (
    *("cards", "charges", "energy_kwh", "estimated_kwh", "unpriced_kwh"),
    *("energy_price", "demand_price", "price", "currency", "marks", "note"),
)


def kwh(energy_wh: int | None) -> Decimal | None:
    return None if energy_wh is None else Decimal(energy_wh).scaleb(-3)


def money(amount: Decimal | None, currency: str) -> str:
    return "no price" if amount is None else f"{amount} {currency}".strip()


def cards_of(statement: Statement) -> list[str]:
    return sorted({line.card for line in statement.charges} - {""})


def explain_share(line: DemandLine) -> str:
    whole = f"Charging added {money(line.shared, line.currency)} to the demand charge of {line.site}."
    if not line.all_wh:
        return f"{whole} No charge that ended in this month has a part in it, so no driver pays it."
    basis = "charged during the month's peak" if line.by == "by_peak" else "charged there"
    return f"{whole} This share is for {kwh(line.own_wh)} of the {kwh(line.all_wh)} kWh {basis}."


def line_rows(month: MonthStatements) -> list[list[object]]:
    """A row for each charge and each share of a demand charge, and then for each of the statement's totals."""
    rows: list[list[object]] = [[*_WHO, *_LINE]]
    for statement in month.statements:
        for cells in _items(statement, " ".join(month.notes)):
            rows.append([*_who(month, statement), *(cells.get(column) for column in _LINE)])
    return rows


def total_rows(month: MonthStatements) -> list[list[object]]:
    """A row for each statement and currency."""
    rows: list[list[object]] = [[*_WHO, *_TOTAL]]
    return rows + [
        [
            *_who(month, statement),
            " ".join(cards_of(statement)),
            total.charges,
            *map(kwh, (total.energy_wh, total.estimated_wh, total.unpriced_wh)),
            *(total.energy_price, total.demand_price, total.price, total.currency),
            " ".join(total.marks),
            " ".join(month.notes),
        ]
        for statement in month.statements
        for total in statement.totals
    ]


def _who(month: MonthStatements, statement: Statement) -> list[object]:
    return [month.month, "yes" if month.is_final else "no", statement.driver, statement.name]


def _items(statement: Statement, notes: str) -> list[dict[str, object]]:
    charges: list[dict[str, object]] = [
        {"item": "charge", "site": line.site, "charger": line.charger, "card": line.card}
        | {"start": line.start.isoformat(), "end": line.end.isoformat()}
        | {"first_reading_kwh": kwh(line.first_register_wh), "last_reading_kwh": kwh(line.last_register_wh)}
        | {"price_per_kwh": line.price_per_kwh}
        | _figures(line)
        for line in statement.charges
    ]
    shares: list[dict[str, object]] = [
        {"item": "demand_charge", "site": line.site, "price": line.price, "currency": line.currency}
        | {"note": explain_share(line)}
        for line in statement.demand
    ]
    totals = [_figures(total) | {"item": "total", "note": notes} for total in statement.totals or [Total("")]]
    return charges + shares + totals


def _figures(line: ChargeLine | Total) -> dict[str, object]:
    return {
        "energy_kwh": kwh(line.energy_wh),
        "estimated_kwh": kwh(line.estimated_wh),
        "unpriced_kwh": kwh(line.unpriced_wh),
        "price": line.price,
        "currency": line.currency,
        "marks": " ".join(line.marks),
    }
