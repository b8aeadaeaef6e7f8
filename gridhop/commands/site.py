"""`gridhop site`: sets or clears a running site's cap, makes it forget a device, or teaches it past charges."""

import argparse
from pathlib import Path
from typing import Any
from zoneinfo import ZoneInfo

from aggregator_service.errors import InputError
from aggregator_service.mqtt.broker_address import BrokerAddress
from aggregator_service.mqtt.link import Link
from aggregator_service.mqtt.operator_client import Operator
from aggregator_service.protocol.units import milli_down
from aggregator_service.settings.config import load_config
from gridhop.installation import add_config_argument
from gridhop.logins import OPERATOR, Logins
from gridhop.past_visits import pages, past_visits
from gridhop.processes import run_until_stopped
from gridhop.terminal import out, within
from sim_devices.scenarios.scenario import load_scenario


def add_arguments(parser: argparse.ArgumentParser) -> None:
    actions = parser.add_subparsers(dest="action", required=True)
    cap = actions.add_parser("cap", help="set the cap until it is cleared")
    forget = actions.add_parser("forget", help="drop the request and the safe mode of a device that is gone")
    learn = actions.add_parser("learn", help="teach the site the charges of an imported export")
    for action in (cap, forget, learn):
        action.add_argument("site", metavar="SITE")
        action.add_argument("--user", default=OPERATOR, help="default: %(default)s")
        add_config_argument(action)
    cap.add_argument("kw", nargs="?", type=within(float, 0, 1e6), metavar="KW")
    cap.add_argument("--clear", action="store_true", help="go back to the configured cap")
    forget.add_argument("device", metavar="DEVICE")
    learn.add_argument("scenario", type=Path, metavar="SCENARIO", help="written by `gridhop import`")
    learn.add_argument("--from-site", metavar="ID", help="the scenario's site to learn from, if it has several")


def run(options: argparse.Namespace) -> None:
    config = load_config(options.config)
    config.site(options.site)
    commands: list[dict[str, Any]]
    done = f"{options.site} has carried out the command."
    if options.action == "learn":
        commands, done = _lessons(options, ZoneInfo(config.timezone or "UTC"))
    elif options.action == "forget":
        commands = [{"do": "forget", "device": options.device}]
    elif options.clear == (options.kw is not None):
        raise InputError("give either KW or --clear")
    else:
        commands = [{"do": "clear_cap"} if options.clear else {"do": "set_cap", "cap_w": milli_down(options.kw)}]
    run_until_stopped(_tell(Logins(config).brokers(options.user), options.user, options.site, commands, done))


def _lessons(options: argparse.Namespace, zone: ZoneInfo) -> tuple[list[dict[str, Any]], str]:
    """The `learn` commands, and what to print once the site has taken them."""
    scenario = load_scenario(options.scenario)
    try:
        visits = past_visits(scenario, options.from_site, zone)
    except InputError as error:
        raise InputError(f"{options.scenario}: {error}") from error
    cards = len({visit.tag for visit in visits} - {""})
    sent = f"{len(visits):,} charge{'s' * (len(visits) != 1)} and {cards:,} card{'s' * (cards != 1)}"
    return [{"do": "learn", "visits": page} for page in pages(visits)], f"Sent {sent} to {options.site}."


async def _tell(brokers: list[BrokerAddress], user: str, site: str, commands: list[dict[str, Any]], done: str) -> None:
    link = Link(brokers, lambda topic, payload, _retained: operator.receive(topic, payload))
    operator: Operator = Operator(user, link.publish)
    link.subscribe(operator.filters)
    try:
        await link.wait_ready(5)
        for command in commands:
            await operator.tell_site(site, command)
    finally:
        await link.close()
    out.print(done)
