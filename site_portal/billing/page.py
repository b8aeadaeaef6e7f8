"""A month's statements as one HTML document to print, with a new sheet for each statement."""

from datetime import datetime, timedelta
from decimal import Decimal
from html import escape
from importlib.resources import files

from site_portal.billing.statements import NOT_CALIBRATED, ChargeLine, Mark, MonthStatements, Period, Statement
from site_portal.billing.tables import cards_of, explain_share, kwh, money

# The letter beside a charge, and what it means.
MARKS: dict[Mark, tuple[str, str]] = {
    "estimated": ("E", "Estimated: this energy was not read from a meter, or was spread over a gap in the readings."),
    "incomplete": ("I", "Incomplete: the charger never reported the start or the end, so energy may be missing."),
    "readings_differ": ("M", "The meter readings do not match the energy. The energy shown is what is billed."),
    "guessed_price": ("G", "Guessed price: the supplier's price was not known for some of this time."),
    "unpriced": ("U", "Unpriced: no price is known for this energy, and it is not in the total."),
}
_HEAD = (
    "<thead><tr><th>Start<br>End<th>Charger<th class=number>Meter at start<br>and end, kWh"
    "<th class=number>Energy,<br>kWh<th class=number>Price<th>Marks</tr></thead>"
)


def letters(marks: list[Mark]) -> str:
    return " ".join(letter for mark, (letter, _) in MARKS.items() if mark in marks)


def statements_page(month: MonthStatements) -> str:
    style = files("site_portal").joinpath("static/statement.css").read_text()
    whose = month.statements[0].name if len(month.statements) == 1 else "all drivers"
    sheets = "\n".join(_sheet(month, statement) for statement in month.statements)
    sheets = sheets or f"<article class=statement><p>No charge ended in {month.month}.</p></article>"
    return (
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f"<title>Charging {month.month}, {escape(whose)}</title><style>\n{style}</style></head>\n"
        f"<body>{sheets}</body></html>\n"
    )


def _sheet(month: MonthStatements, statement: Statement) -> str:
    used = {line.site for line in statement.charges} | {line.site for line in statement.demand}
    facts = {
        "Cards": ", ".join(cards_of(statement)) if statement.driver else "",
        "Period": _periods([period for period in month.periods if period.site in used] or month.periods),
        "Made": f"{_day(month.made)}, {month.made:%H:%M}",
    }
    marks = {mark for line in statement.charges for mark in line.marks}
    parts = [
        f"<p class=kind>Charging statement, {datetime.strptime(month.month, '%Y-%m'):%B %Y}</p>",
        f"<h2>{escape(statement.name)}</h2><dl>",
        *(f"<dt>{name}<dd>{escape(value)}" for name, value in facts.items() if value),
        "</dl>",
        *(f"<p class=warning>{escape(note)}</p>" for note in month.notes if note != NOT_CALIBRATED),
        _table(statement) if statement.totals else "<p>No charge ended in this period. There is nothing to pay.</p>",
        "<div class=notes>",
        *(f"<p><b>{letter}</b> {meaning}</p>" for mark, (letter, meaning) in MARKS.items() if mark in marks),
        f"<p>A charge is listed in the period in which it ended. Times are local ({escape(month.timezone)}).</p>",
        f"<p><b>{NOT_CALIBRATED}</b></p></div>",
    ]
    return f"<article class=statement>{''.join(parts)}</article>"


def _table(statement: Statement) -> str:
    has_several_cards = len(cards_of(statement)) > 1
    rows = [_charge_row(line, with_card=has_several_cards) for line in statement.charges]
    rows += [
        f"<tr><td colspan=4>Share of the demand charge<small>{escape(explain_share(line))}</small>"
        f"<td class=number>{_money(line.price, line.currency)}<td></tr>"
        for line in statement.demand
    ]
    for total in statement.totals:
        label = "Total"
        if len(statement.totals) > 1:
            label = f"Total in {total.currency}" if total.currency else "Total at sites without a currency"
        unpriced = f"<small>{kwh(total.unpriced_wh)} kWh have no price</small>" if total.unpriced_wh else ""
        rows.append(
            f"<tr class=total><td colspan=3>{escape(label)}, {total.charges} charge{'s' * (total.charges != 1)}"
            f"{unpriced}<td class=number>{kwh(total.energy_wh)}"
            f"<td class=number>{_money(total.price, total.currency)}<td></tr>"
        )
    return f"<div class=lines tabindex=0><table>{_HEAD}<tbody>{''.join(rows)}</tbody></table></div>"


def _charge_row(line: ChargeLine, *, with_card: bool) -> str:
    where = f"{line.site}, card {line.card}" if with_card else line.site
    readings = ("-" if wh is None else str(kwh(wh)) for wh in (line.first_register_wh, line.last_register_wh))
    parts_wh = {"estimated": line.estimated_wh, "unpriced": line.unpriced_wh}
    parts = "".join(f"<small>{kwh(wh)} {word}</small>" for word, wh in parts_wh.items() if 0 < wh < line.energy_wh)
    rate = "" if line.price_per_kwh is None else f"<small>{line.price_per_kwh} per kWh</small>"
    return (
        f"<tr><td class=time>{_moment(line.start)}<br>{_moment(line.end)}"
        f"<td class=text>{escape(line.charger)}<small>{escape(where)}</small>"
        f"<td class=number>{'<br>'.join(readings)}"
        f"<td class=number>{kwh(line.energy_wh)}{parts}<td class=number>{_money(line.price, line.currency)}{rate}"
        f"<td><b>{letters(line.marks)}</b></tr>"
    )


def _periods(periods: list[Period]) -> str:
    sites: dict[str, list[str]] = {}
    for period in periods:
        sites.setdefault(f"{_day(period.start)} to {_day(period.end - timedelta(seconds=1))}", []).append(period.site)
    return "; ".join(f"{days} ({', '.join(ids)})" if len(sites) > 1 else days for days, ids in sites.items())


def _money(amount: Decimal | None, currency: str) -> str:
    return escape(money(amount, currency))


def _day(date: datetime) -> str:
    return f"{date.day} {date:%B %Y}"


def _moment(date: datetime) -> str:
    """The zone is named in the hour that occurs twice when the clocks go back."""
    is_ambiguous = date.replace(fold=0).utcoffset() != date.replace(fold=1).utcoffset()
    return f"{date.day} {date:%b %H:%M}" + f" {date:%Z}" * is_ambiguous
