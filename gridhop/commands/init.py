"""`gridhop init`: writes a new installation's configuration, and makes its logins and certificates."""

import argparse
import re
import tomllib

from aggregator_service.errors import InputError
from aggregator_service.settings.config import Config, load_config
from aggregator_service.settings.documents import to_record
from gridhop import installation
from gridhop.extras import require
from gridhop.interview import HOST_PATTERN, interview
from gridhop.logins import Logins
from gridhop.terminal import out, within


def add_arguments(parser: argparse.ArgumentParser) -> None:
    installation.add_config_argument(parser)
    parser.add_argument(
        "--tls",
        action="append",
        metavar="HOST",
        help="serve the network over TLS, with a local CA, under this name or IPv4 address; may be repeated",
    )
    source = parser.add_mutually_exclusive_group()
    source.add_argument("--ask", action="store_true", help="ask a few questions, and set up one real site")
    source.add_argument("--keep", action="store_true", help="fail if there is no configuration yet")
    source.add_argument("--demo", action="store_true", help="start from the demo's five sites, at 60 times real time")
    parser.add_argument("--speed", type=within(int, 1, 100_000), help="run this many times as fast, for a testbed")


def run(options: argparse.Namespace) -> None:
    hosts = options.tls or []
    if unfit := [host for host in hosts if not re.fullmatch(HOST_PATTERN, host)]:
        raise InputError(f"--tls: {unfit[0]!r} is not a host name or an IPv4 address")
    if hosts:
        require("cryptography", "tls")
    if options.ask and (options.config.exists() or options.speed):
        raise InputError(f"--ask: only for a new, real site: leave out --speed, and {options.config} must not exist")
    if options.keep and not options.config.exists():
        raise InputError(f"{options.config}: there is no such file; `gridhop init --ask` writes one")
    if not options.config.exists():
        config = installation.create(options.config, _new_text(options, next(iter(hosts), None)))
        out.print(f"Wrote {options.config}, and the logins in {config.state_dir}.")
    elif options.speed:
        raise InputError(f"--speed: {options.config} exists and is kept; set `speed` there")
    else:
        config = installation.complete(load_config(options.config))
        out.print(f"Kept {options.config}, and made the logins that it lacked.")
    if hosts:
        folder = installation.issue_certificate(config, hosts)
        out.print(f"Wrote the broker's certificate for {', '.join(hosts)} in {folder}.")
        if not config.broker.addresses()[0].tls:
            out.print("For the broker too, set an mqtts:// `url`, `listen`, `ca`, `certificate` and `key` in [broker].")
    if config.chargers:
        out.print(f"Each charger's password is in {Logins(config).folder}/ID.json; `gridhop bridge list` shows them.")
    fleet = " --fleet" * bool(config.fleet.devices)
    out.print(f"Next: `gridhop run{fleet}`; and `gridhop check` says what to fix.")


def _new_text(options: argparse.Namespace, tls_host: str | None) -> str:
    if not options.ask:
        return installation.template(tls_host, options.speed, demo=options.demo)
    text = interview(installation.broker_table(tls_host), tls_host)
    to_record(tomllib.loads(text), Config, "the answers")
    return text
