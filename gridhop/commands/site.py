"""`gridhop site`: sets or clears a running site's cap, or makes the site forget a device."""

import argparse
from typing import Any

from aggregator_service.errors import InputError
from aggregator_service.mqtt.broker_address import BrokerAddress
from aggregator_service.mqtt.link import Link
from aggregator_service.mqtt.operator_client import Operator
from aggregator_service.protocol.units import milli_down
from aggregator_service.settings.config import load_config
from gridhop.installation import add_config_argument
from gridhop.logins import OPERATOR, Logins
from gridhop.processes import run_until_stopped
from gridhop.terminal import out, within


def add_arguments(parser: argparse.ArgumentParser) -> None:
    actions = parser.add_subparsers(dest="action", required=True)
    cap = actions.add_parser("cap", help="set the cap until it is cleared")
    forget = actions.add_parser("forget", help="drop the request and the safe mode of a device that is gone")
    for action in (cap, forget):
        action.add_argument("site", metavar="SITE")
        action.add_argument("--user", default=OPERATOR, help="default: %(default)s")
        add_config_argument(action)
    cap.add_argument("kw", nargs="?", type=within(float, 0, 1e6), metavar="KW")
    cap.add_argument("--clear", action="store_true", help="go back to the configured cap")
    forget.add_argument("device", metavar="DEVICE")


def run(options: argparse.Namespace) -> None:
    config = load_config(options.config)
    config.site(options.site)
    command: dict[str, Any]
    if options.action == "forget":
        command = {"do": "forget", "device": options.device}
    elif options.clear == (options.kw is not None):
        raise InputError("give either KW or --clear")
    else:
        command = {"do": "clear_cap"} if options.clear else {"do": "set_cap", "cap_w": milli_down(options.kw)}
    run_until_stopped(_tell(Logins(config).brokers(options.user), options.user, options.site, command))


async def _tell(brokers: list[BrokerAddress], user: str, site: str, command: dict[str, Any]) -> None:
    link = Link(brokers, lambda topic, payload, _retained: operator.receive(topic, payload))
    operator: Operator = Operator(user, link.publish)
    link.subscribe(operator.filters)
    try:
        await link.wait_ready(5)
        await operator.tell_site(site, command)
    finally:
        await link.close()
    out.print(f"{site} has carried out the command.")
