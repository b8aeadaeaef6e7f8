"""`gridhop drivers`: keeps the list of drivers and their cards, writes statements, and exports or erases a driver."""

import argparse
import sys
from collections.abc import Awaitable, Callable
from pathlib import Path
from typing import TypeVar
from zoneinfo import ZoneInfo

import msgspec

from aggregator_service.errors import InputError
from aggregator_service.mqtt.link import Link
from aggregator_service.mqtt.operator_client import Operator
from aggregator_service.settings.config import Config, load_config
from aggregator_service.settings.files import check_writable, write_atomically
from gridhop.installation import add_config_argument
from gridhop.logins import OPERATOR, Logins
from gridhop.processes import run_until_stopped
from gridhop.terminal import err, out, print_json, print_table
from site_portal.billing import personal_data
from site_portal.billing.office import Office
from site_portal.billing.page import MARKS, letters, statements_page
from site_portal.billing.register import Driver, Holding
from site_portal.billing.statements import MonthStatements, local_time
from site_portal.billing.tables import kwh, line_rows, money, total_rows
from site_portal.drivers.records import DriverRecords
from site_portal.spreadsheets import csv_text

Found = TypeVar("Found")

_ACTIONS = {
    "list": "show the drivers and their cards",
    "add": "add a driver",
    "rename": "change a driver's name",
    "add-card": "give a driver a card",
    "remove-card": "take a card back; the driver keeps its charges until then",
    "statement": "show a month's totals, or write its statements as CSV or as a page to print",
    "export": "write everything that is kept about a driver, as JSON",
    "erase": "erase a driver's data, here and at every site",
}
_WHO = "the driver's name or id"
_DATE = "a local date like 2027-01-15 or '2027-01-15 14:30', or `always`"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    subparsers = parser.add_subparsers(dest="action", required=True)
    add = {}
    for name, summary in _ACTIONS.items():
        action = subparsers.add_parser(name, help=summary, description=f"{summary[0].upper()}{summary[1:]}.")
        add_config_argument(action)
        action.add_argument("--json", action="store_true", help="print the result as one JSON object")
        add[name] = action.add_argument
    for name in ("rename", "add-card", "remove-card", "export", "erase"):
        add[name]("driver", metavar="DRIVER", help=_WHO)
    for name in ("add", "rename"):
        add[name]("name", metavar="NAME")
    add["add"]("--card", action="append", default=[], help="a card's id, as chargers report it; may be repeated")
    for name in ("add-card", "remove-card"):
        add[name]("card", metavar="CARD")
    for name in ("add", "add-card"):
        default = "default: always for a card that nobody has had, and otherwise now"
        add[name]("--since", default="", metavar="DATE", help=f"from when its charges count: {_DATE}; {default}")
    add["remove-card"](
        "--since", default="", metavar="DATE", help=f"from when they do not count: {_DATE}; default: now"
    )
    add["statement"]("driver", nargs="?", metavar="DRIVER", help=f"{_WHO}; default: all statements")
    add["statement"]("--card", help="the statement of a card that belongs to nobody; '' for charges without a card")
    add["statement"]("--month", default="", metavar="YYYY-MM", help="default: the present month")
    add["statement"]("--totals", action="store_true", help="write only each statement's total to the CSV file")
    add["statement"]("-o", "--output", type=Path, metavar="FILE", help="a .csv file, or a .html file to print")
    add["export"]("-o", "--output", type=Path, metavar="FILE", help="default: standard output")
    add["erase"]("--yes", action="store_true", help="do not ask first")
    for name in ("statement", "export", "erase"):
        add[name]("--user", default=OPERATOR, help="the operator to log in to the broker as; default: %(default)s")


def run(options: argparse.Namespace) -> None:
    config = load_config(options.config)
    office = Office(config, DriverRecords(config))
    if action := {"statement": _statement, "export": _export, "erase": _erase}.get(options.action):
        action(options, config, office)
    elif options.action == "list":
        _list(options, office)
    else:
        driver = _change(options, office)
        if options.json:
            print_json(msgspec.to_builtins(driver))
        else:
            out.print(_describe(driver, office.zone))


def _change(options: argparse.Namespace, office: Office) -> Driver:
    if options.action == "add":
        return office.add(options.name, options.card, options.since)
    if options.action == "rename":
        return office.rename(options.driver, options.name)
    change = office.add_card if options.action == "add-card" else office.remove_card
    return change(options.driver, options.card, options.since)


def _list(options: argparse.Namespace, office: Office) -> None:
    drivers = office.drivers()
    if options.json:
        print_json({"timezone": office.zone.key, "drivers": msgspec.to_builtins(drivers)})
    else:
        none = "There are no drivers yet. Add one with: gridhop drivers add NAME --card CARD"
        out.print("\n".join(_describe(driver, office.zone) for driver in drivers) or none)


def _describe(driver: Driver, zone: ZoneInfo) -> str:
    def card(held: Holding) -> str:
        ends_s = {"since": held.from_s, "until": held.to_s}
        return " ".join([held.card, *(f"{w} {local_time(s, zone):%Y-%m-%d %H:%M}" for w, s in ends_s.items() if s)])

    return f"{driver.name} ({driver.id}): {', '.join(map(card, driver.cards)) or 'no card'}"


def _statement(options: argparse.Namespace, config: Config, office: Office) -> None:
    path: Path | None = options.output
    kind = path.suffix.lower() if path else ""
    if options.totals and kind != ".csv":
        raise InputError("--totals: it needs -o FILE.csv")
    if path:
        if kind not in (".csv", ".html"):
            raise InputError(f"-o: expected a name that ends in .csv or .html, got {str(path)!r}")
        check_writable(path)
    month = _ask(config, options.user, lambda op: office.statements(op, options.month, options.driver, options.card))
    if path:
        rows = total_rows if options.totals else line_rows
        # By the byte-order mark, Excel knows the file as UTF-8.
        text = statements_page(month) if kind == ".html" else "\ufeff" + csv_text(rows(month))
        write_atomically(path, text, private=True)
        err.print(f"Wrote {path}.")
    if options.json:
        print_json(msgspec.to_builtins(month))
    else:
        _print_totals(month)


def _print_totals(month: MonthStatements) -> None:
    totals = [(statement.name, total) for statement in month.statements for total in statement.totals]
    rows = [
        [name, str(total.charges), str(kwh(total.energy_wh)), money(total.price, total.currency), letters(total.marks)]
        for name, total in totals
    ]
    if rows:
        print_table([[month.month, "charges", "kWh", "to pay", "marks"], *rows])
    else:
        out.print(f"No charge ended in {month.month}.")
    marks = {mark for _, total in totals for mark in total.marks}
    out.print("\n".join([*("  ".join(words) for mark, words in MARKS.items() if mark in marks), *month.notes]))


def _export(options: argparse.Namespace, config: Config, office: Office) -> None:
    office.file.read().find(options.driver)
    if options.output:
        check_writable(options.output)
    data = _ask(config, options.user, lambda operator: personal_data.export(office, operator, options.driver))
    if options.output:
        write_atomically(options.output, msgspec.json.format(msgspec.json.encode(data)) + b"\n", private=True)
        err.print(f"Wrote {options.output}.")
    if options.json or not options.output:
        print_json(msgspec.to_builtins(data))


def _erase(options: argparse.Namespace, config: Config, office: Office) -> None:
    driver = office.file.read().find(options.driver)
    if not options.yes:
        warning = f"The charges of {driver.name} will have no card, also those not billed yet. This cannot be undone."
        if not sys.stdin.isatty():
            raise InputError(f"--yes: it is needed to erase without being asked. {warning}")
        err.print(f"{warning} Type yes to erase: ", end="")
        if sys.stdin.readline().strip().lower() != "yes":
            raise InputError("nothing has been erased")
    erased = _ask(config, options.user, lambda operator: personal_data.erase(office, operator, driver.id))
    if options.json:
        print_json(msgspec.to_builtins(erased))
    else:
        out.print(f"Erased {driver.name}. {erased.note}")


def _ask(config: Config, user: str, work: Callable[[Operator], Awaitable[Found]]) -> Found:
    async def connected() -> Found:
        link = Link(Logins(config).brokers(user), lambda topic, payload, _retained: operator.receive(topic, payload))
        operator: Operator = Operator(user, link.publish)
        link.subscribe(operator.filters)
        try:
            await link.wait_ready(5)
            return await work(operator)
        finally:
            await link.close()

    if (found := run_until_stopped(connected())) is None:
        raise KeyboardInterrupt
    return found
