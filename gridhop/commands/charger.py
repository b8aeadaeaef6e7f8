"""`gridhop charger`: lists the connectors' states, gives one a command, or saves a charger's frame log."""

import argparse
import math
import sys
from datetime import UTC, datetime
from importlib.metadata import version
from pathlib import Path

import msgspec

from aggregator_service.errors import InputError, suggest
from aggregator_service.mqtt.link import Link, monotonic_ms
from aggregator_service.mqtt.operator_client import Operator
from aggregator_service.protocol import topics
from aggregator_service.settings.config import Config, load_config
from aggregator_service.settings.files import check_writable, write_atomically
from gridhop.installation import add_config_argument
from gridhop.logins import OPERATOR, Logins
from gridhop.processes import run_until_stopped
from gridhop.terminal import err, out, print_json
from site_portal.chargers.commands import COMMANDS, ChargerCommands, FrameLog, NotCarriedOutError, Outcome
from site_portal.chargers.listing import ChargerList, charger_list
from site_portal.chargers.roll_call import call_roll
from site_portal.connector_states import STATE_WORDS
from site_portal.observed_state import ObservedState
from site_portal.text import printable
from site_portal.views import device_views, unheard_views

CONNECT_S = 5
LISTEN_S = 12  # a little more than the usual time between a connector's reports

_ACTIONS = {
    "list": "show each connector's state, and the chargers that are turned away",
    **COMMANDS,
    "frames": "save the charger's latest OCPP frames, with passwords hidden, for a bug report",
}
_ARROWS = {"in": "from charger", "out": "to charger  ", "note": "note        "}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    subparsers = parser.add_subparsers(dest="action", required=True)
    for name, summary in _ACTIONS.items():
        action = subparsers.add_parser(name, help=summary, description=f"{summary[0].upper()}{summary[1:]}.")
        add_config_argument(action)
        add = action.add_argument
        add("--user", default=OPERATOR, help="the operator to log in to the broker as; default: %(default)s")
        add("--json", action="store_true", help="print the result as one JSON object")
        if name != "list":
            add("id", metavar="ID", help="the charger's id; ID-c2 for its second connector")
        if name == "priority":
            add("--clear", action="store_true", help="let the car take its turn again")
        if name == "frames":
            add("-o", "--output", metavar="FILE", help="default: ID-frames.log, or none with --json; - prints the log")


def run(options: argparse.Namespace) -> None:
    config = load_config(options.config)
    observed = ObservedState(config.chargers, -math.inf)
    relays = [relay.id for relay in config.relays if options.action == "resume"]
    if not (config.chargers or relays):
        raise InputError(f"{options.config}: there are no [[chargers]]; see docs/chargers.md")
    if options.action != "list" and options.id not in (*observed.chargers, *relays):
        raise InputError(f"ID: unknown charger {options.id!r}{suggest(options.id, observed.first_connectors + relays)}")
    if path := _log_path(options):
        check_writable(path)
    try:
        result = run_until_stopped(_act(options, config, observed))
    except NotCarriedOutError as error:
        if options.json:
            print_json({"id": options.id, "command": options.action, "ok": False, "error": str(error)})
        raise
    if result is None:
        raise KeyboardInterrupt
    if path and isinstance(result, FrameLog):
        write_atomically(path, _log_text(result), private=True)
        err.print(f"Wrote {len(result.frames):,} lines to {path}. Passwords are hidden, but drivers' card ids are not.")
    if options.json:
        print_json(msgspec.to_builtins(result))
    elif isinstance(result, ChargerList):
        _print_list(result)
    elif isinstance(result, Outcome):
        out.print(f"{result.id}: {result.message}")
    elif not path:
        sys.stdout.write(_log_text(result))


async def _act(
    options: argparse.Namespace, config: Config, observed: ObservedState
) -> ChargerList | Outcome | FrameLog:
    def receive(topic: str, payload: bytes, _retained: bool) -> None:
        observed.receive(topic, payload, monotonic_ms())
        operator.receive(topic, payload)

    link = Link(Logins(config).brokers(options.user), receive)
    operator: Operator = Operator(options.user, link.publish)
    commands = ChargerCommands(observed, operator)
    link.subscribe([*ObservedState.FILTERS, topics.answers("+")])
    try:
        await link.wait_ready(CONNECT_S)
        if options.action == "list":
            await call_roll(observed, link.publish, observed.first_connectors, LISTEN_S)
            devices = device_views(observed, monotonic_ms()) + unheard_views(observed, monotonic_ms())
            return charger_list(observed, devices)
        if options.action == "frames":
            return await commands.frames(options.id)
        if options.action == "priority":
            site = observed.chargers[options.id].site
            await call_roll(observed, link.publish, [c.id for c in config.chargers if c.site == site], LISTEN_S)
            return await commands.set_priority(options.id, has_priority=not options.clear)
        return await commands.give(options.id, options.action)
    finally:
        await link.close()


def _print_list(chargers: ChargerList) -> None:
    rows = [["connector", "site", "state", "kW", ""]]
    for each in chargers.connectors:
        power_w, words = each.limit_w if each.draw_w is None else each.draw_w, STATE_WORDS[each.state]
        notes = ["Has priority"] * each.has_priority + [each.reason] * (each.reason != words)
        rows.append([each.id, each.site, words.lower(), f"{power_w / 1000:.1f}" * bool(power_w), ". ".join(notes)])
    rows += [[each.identity, "", "unknown id", "", each.reason] for each in chargers.unknown]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for number, row in enumerate(rows):
        out.print("  ".join(map(str.ljust, row, widths)).rstrip(), style=None if number else "bold")


def _log_path(options: argparse.Namespace) -> Path | None:
    if options.action != "frames" or options.output == "-" or (options.json and not options.output):
        return None
    return Path(options.output or f"{options.id}-frames.log")


def _log_text(log: FrameLog) -> str:
    lines, expected = [f"# The latest OCPP frames of {log.charger}, saved by gridhop {version('gridhop')}"], None
    for frame in log.frames:
        if expected not in (None, frame.number):
            lines.append("# Some frames have been dropped here")
        moment, expected = datetime.fromtimestamp(frame.at_s, UTC).isoformat(timespec="milliseconds"), frame.number + 1
        lines.append(f"{moment} {_ARROWS[frame.direction]} {printable(frame.text)}")
    return "\n".join(lines) + "\n"
