"""`gridhop board`: puts MicroPython and the firmware on an ESP32 over USB, and tests the board."""

import argparse
import getpass
import sys
from dataclasses import replace
from pathlib import Path

from msgspec import structs

from aggregator_service.errors import InputError, RunError
from aggregator_service.mqtt.broker_address import BrokerAddress, is_loopback, parse_url
from aggregator_service.settings.config import BrokerConfig, Config, load_config
from gridhop.board import provision
from gridhop.board.board_file import BoardFile, board_settings, check_for_some_chip, load_board_file
from gridhop.board.check import BoardCheck
from gridhop.board.files import board_files
from gridhop.board.flash import flash
from gridhop.board.port import find_port, restart, stopped
from gridhop.installation import add_config_argument, complete
from gridhop.logins import OPERATOR, Logins
from gridhop.processes import run_until_stopped
from gridhop.terminal import err, out, within


def add_arguments(parser: argparse.ArgumentParser) -> None:
    actions = parser.add_subparsers(dest="action", required=True)
    flashing = actions.add_parser("flash", help="erase the board and put MicroPython on it")
    flashing.add_argument("image", type=Path, metavar="IMAGE", help="a .bin from micropython.org, 1.25 or later")
    flashing.add_argument("--baud", type=within(int, 9600, 4_000_000), default=460_800, help="default: %(default)s")
    provisioning = actions.add_parser("provision", help="put the firmware and its settings on the board")
    add = provisioning.add_argument
    add("settings", nargs="?", type=Path, metavar="SETTINGS", help="a TOML file; default: the testbed's wiring")
    add("--device", help="the board's id")
    add("--site", help="the site where the board starts")
    add("--wifi-ssid", help="the Wi-Fi network's name; you are asked for its password unless SETTINGS has it")
    add("--mobile", action="store_true", help="let the board move to other sites")
    add("--broker", metavar="URL", help="the broker's URL as the board reaches it; default: from the configuration")
    add("--ca", metavar="FILE", help="the authority that signed an mqtts:// broker's certificate")
    add("--speed", type=within(int, 1, 100_000), help="a demo's speed-up factor; default: from the configuration")
    add(
        "--wait",
        type=within(float, 0, 3600),
        default=60,
        metavar="S",
        help="seconds to wait for the board's first report; 0 does not wait",
    )
    add_config_argument(provisioning)
    checking = actions.add_parser("check", help="stop a provisioned board for a minute, and test each of its parts")
    add = checking.add_argument
    add("--switch", action="store_true", help="switch the load through its modes without asking")
    add(
        "--seconds",
        type=within(float, 1, 45),
        default=15,
        help="how long to wait for the button, and for a grant; default: %(default)s",
    )
    for action in (flashing, provisioning, checking):
        action.add_argument("--port", help="the board's serial port; default: that of the only board plugged in")


def run(options: argparse.Namespace) -> None:
    if options.action == "flash":
        flash(options.image, options.port, options.baud)
        out.print("MicroPython is on the board. Next: gridhop board provision")
    elif options.action == "check":
        _check(find_port(options.port), options)
    else:
        _provision(options)


def _check(port: str, options: argparse.Namespace) -> None:
    failed = []
    with stopped(port):
        for verdict in BoardCheck(port, options.seconds, _confirm, err.print).verdicts(options.switch):
            out.print(f"{verdict.outcome:8}{verdict.part}: {verdict.text}")
            failed += [verdict.part] * (verdict.outcome == "failed")
    restart(port)
    if failed:
        raise RunError(f"to be fixed: {', '.join(failed)}")


def _confirm(question: str) -> bool | None:
    """Ask a yes-or-no question. Returns None if there is no terminal to answer from."""
    try:
        return (
            err.input(f"{question} [y/N] ", markup=False).strip().lower() in ("y", "yes")
            if sys.stdin.isatty()
            else None
        )
    except EOFError:
        return None


def _provision(options: argparse.Namespace) -> None:
    flags = {key: getattr(options, key) for key in ("device", "site", "wifi_ssid", "broker", "ca", "speed")}
    board = load_board_file(options.settings, flags)
    if options.mobile:
        board = structs.replace(board, request=structs.replace(board.request, mobile=True))
    config = load_config(options.config) if options.config.exists() or not board.broker else None
    if config:
        config.site(board.site)
    port, broker = find_port(options.port), _broker_for(board, config)
    if board.wifi_password is None:
        if not sys.stdin.isatty():
            raise InputError('wifi_password: give it in the settings file ("" for an open network)')
        board = structs.replace(board, wifi_password=getpass.getpass(f"Password of {board.wifi_ssid}: "))
    check_for_some_chip(board, broker)
    with stopped(port):
        chip = provision.detect_chip(port)
        data = board_settings(board, broker, chip, config.speed if config else 1)
        provision.check_pins(port, data)
        files = board_files(data, broker.ca)
        err.print(f"Writing {len(files)} files to the {chip} on {port} ...")
        provision.write_files(port, files)
    err.print("Written and checked. Restarting the board ...")
    observers = Logins(config).brokers(OPERATOR) if config else [broker]
    site = run_until_stopped(provision.restart_and_hear(port, board.device, observers, options.wait))
    out.print(f"{board.device} is online and reports to {site}." if site else f"{board.device} is provisioned.")


def _broker_for(board: BoardFile, config: Config | None) -> BrokerAddress:
    """The broker as the board will reach it, with a login. A login is created if the URL has none."""
    broker = config.broker.addresses()[0] if config and not board.broker else parse_url(board.broker or "", "broker")
    rules = config.broker if config else BrokerConfig()
    rules.check_encrypted("broker", broker.host, tls=broker.tls)
    if is_loopback(broker.host):
        err.print(f"A real board cannot reach {broker}; `gridhop init --tls HOST` serves the network.")
    if ca := board.ca or rules.ca:
        broker = replace(broker, ca=Path(ca))
    if config and broker.username is None:
        broker = replace(broker, username=board.device, password=Logins(config).ensure(board.device, "device").password)
        complete(config)
    return broker
