import argparse
import re

from aggregator_service.errors import InputError
from aggregator_service.settings.config import load_config
from gridhop import installation
from gridhop.extras import require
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
    parser.add_argument("--demo", action="store_true", help="start from the demo's five sites, at 60 times real time")
    parser.add_argument("--speed", type=within(int, 1, 100_000), help="run this many times as fast, for a testbed")


def run(options: argparse.Namespace) -> None:
    hosts = options.tls or []
    if unfit := [host for host in hosts if not re.fullmatch(r"[A-Za-z0-9][A-Za-z0-9.-]{0,252}", host)]:
        raise InputError(f"--tls: {unfit[0]!r} is not a host name or an IPv4 address")
    if hosts:
        require("cryptography", "tls")
    if not options.config.exists():
        config = installation.create(
            options.config, installation.template(next(iter(hosts), None), options.speed, demo=options.demo)
        )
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
            out.print("To use it, set an mqtts:// `url`, `listen`, `ca`, `certificate` and `key` under [broker].")
    if config.chargers:
        out.print(f"Each charger's password is in {Logins(config).folder}/ID.json; `gridhop bridge list` shows them.")
    last = "bridge" if config.chargers or config.relays else "fleet"
    out.print(f"Next, each in its own terminal: gridhop broker, gridhop serve, gridhop {last}.")
