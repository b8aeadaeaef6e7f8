"""`gridhop bridge`: runs the bridge for chargers and relays, lists their logins, or tests a charger."""

import argparse
import asyncio
import logging
import secrets
from typing import Any
from urllib.parse import quote

from aggregator_service.errors import InputError, RunError, suggest
from aggregator_service.mqtt.link import Link
from aggregator_service.mqtt.operator_client import Operator
from aggregator_service.protocol import topics
from aggregator_service.protocol.messages import Answer, Finding, encode
from aggregator_service.settings.bridged import BRIDGE
from aggregator_service.settings.config import Config, load_config
from gridhop.extras import BRIDGE_MODULES, require
from gridhop.installation import add_config_argument, bridge_tls, open_store
from gridhop.logins import OPERATOR, Logins
from gridhop.processes import run_until_stopped
from gridhop.terminal import out, print_table
from sim_devices.device import allow_connections

PATIENCE_MS = 15_000  # after which the bridge ends a test whose command has been killed or cut off
_PLAIN = "!$&'()*+,;=:@"  # the signs that need no percent-encoding in a URL's path
_VERDICTS = {True: "holds ", False: "FAILS ", None: "unsure"}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_config_argument(parser)
    parser.add_argument(
        "action",
        nargs="?",
        choices=("list", "test"),
        help="list: each charger's address and password; test: try a limit, a pause and an expiry; default: run",
    )
    parser.add_argument("id", nargs="?", metavar="ID", help="the charger or connector to test")
    parser.add_argument("--power-cut", action="store_true", help="with test: also try a reboot without the bridge")
    parser.add_argument("--quiet", action="store_true", help="log only errors")


def run(options: argparse.Namespace) -> None:
    config = load_config(options.config)
    if options.quiet:
        logging.disable(logging.WARNING)
    if not (config.chargers or config.relays):
        raise InputError(f"{options.config}: there are no [[chargers]] or [[relays]]; see docs/chargers.md")
    if (options.action == "test") != bool(options.id):
        raise InputError("ID: `test` needs an ID, and no other action takes one")
    if options.power_cut and options.action != "test":
        raise InputError("--power-cut: only `test` takes it")
    if options.action == "list":
        _list(config)
    elif options.action == "test":
        if not any(options.id in charger.devices() for charger in config.chargers):
            raise InputError(
                f"ID: unknown charger {options.id!r}{suggest(options.id, (c.id for c in config.chargers))}"
            )
        if not run_until_stopped(_test(Logins(config), options.id, power_cut=options.power_cut)):
            raise RunError(f"{options.id} has not passed")
    else:
        _serve(config)


def _serve(config: Config) -> None:
    for module in BRIDGE_MODULES:
        require(module, "bridge")
    from device_bridges.service import serve

    logins, tls = Logins(config), bridge_tls(config)
    brokers = logins.brokers(BRIDGE)
    allow_connections(len(config.chargers))
    with open_store(config, BRIDGE) as store:
        run_until_stopped(serve(config, store, brokers, lambda id: logins.get(id, "charger").password, tls))


def _list(config: Config) -> None:
    logins, (host, port) = Logins(config), config.ocpp.address()
    base = f"{'wss' if config.ocpp.needs_tls else 'ws'}://{'THIS-HOST' if host in ('0.0.0.0', '::') else host}:{port}"
    rows = [
        [identity, f"{base}/{quote(identity, safe=_PLAIN)}", logins.get(c.id).password if c.password else "(none)"]
        for c in config.chargers
        for identity in [c.identity or c.id]
    ]
    rows += [
        [r.id, str(config.broker.addresses()[0]), logins.get(r.id).password] for r in config.relays if not r.broker
    ]
    print_table([["user name", "address", "password"], *rows])


async def _test(logins: Logins, device: str, *, power_cut: bool) -> bool:
    link = Link(logins.brokers(OPERATOR), lambda topic, payload, _retained: operator.receive(topic, payload))
    operator: Operator = Operator(OPERATOR, link.publish)
    link.subscribe(operator.filters)
    command = {"do": "test", "id": secrets.token_hex(4), "power_cut": power_cut, "patience_ms": PATIENCE_MS}
    out.print(f"Testing {device}. Keep a car plugged in that wants to charge; this takes about five minutes.")
    if power_cut:
        out.print("Stay near the charger's switch or breaker: you will be asked to cut its power.")
    try:
        await link.wait_ready(5)
        findings = await _follow(operator, device, command)
    except asyncio.CancelledError:
        link.publish(topics.command(device), encode(command | {"cancel": True}))
        out.print("The test is interrupted, and the charger gets its usual limit back.")
        raise
    finally:
        await link.close()
    last = findings[-1]
    is_complete = (last.step, last.holds) == ("power", True) if power_cut else last.step == "expiry"
    return is_complete and all(finding.holds is not False for finding in findings)


async def _follow(operator: Operator, device: str, command: dict[str, Any]) -> list[Finding]:
    """Print the test's findings and prompts as they come, until it has ended."""
    shown = Answer(ok=True)
    while True:
        try:
            answer = await operator.tell_device(device, command)
        except InputError as error:
            raise RunError(str(error)) from None
        except RunError as error:
            raise RunError(f"{error}; `gridhop bridge` must be running, and the charger must have connected") from None
        for finding in answer.findings[len(shown.findings) :]:
            out.print(f"{_VERDICTS[finding.holds]}  {finding.step:6}  {finding.text}")
        if answer.prompt and answer.prompt != shown.prompt:
            out.print(answer.prompt, style="bold")
        if not answer.running:
            return answer.findings
        shown = answer
        await asyncio.sleep(1)
