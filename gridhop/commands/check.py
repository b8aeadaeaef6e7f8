"""`gridhop check`: tests each part of an installation, and prints what to fix."""

import argparse
from contextlib import nullcontext

import msgspec

from aggregator_service.errors import RunError
from aggregator_service.settings.config import load_config
from gridhop.brokers.configured import Broker, is_ours_to_start
from gridhop.checks.network import check_network
from gridhop.checks.settings import check_settings
from gridhop.installation import add_config_argument, complete
from gridhop.processes import run_until_stopped
from gridhop.terminal import err, out, print_json, within


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_config_argument(parser)
    add = parser.add_argument
    add(
        "--seconds",
        type=within(float, 0, 3600),
        default=15,
        help="how long to wait for silent meters, feeds and devices; default: %(default)s",
    )
    add("--json", action="store_true", help="print one JSON object")


def run(options: argparse.Namespace) -> None:
    config = complete(load_config(options.config))
    verdicts = list(check_settings(config))
    if starts_broker := is_ours_to_start(config):
        err.print("No broker is running, so one is started for this check.")
    with Broker(config).run() if starts_broker else nullcontext():
        if (found := run_until_stopped(check_network(config, options.seconds))) is None:
            raise KeyboardInterrupt
    verdicts += found
    if options.json:
        print_json({"checks": msgspec.to_builtins(verdicts)})
    for verdict in () if options.json else verdicts:
        out.print(f"{verdict.outcome:8}{verdict.part}: {verdict.text}")
    if failed := [verdict.part for verdict in verdicts if verdict.outcome == "failed"]:
        raise RunError(f"to be fixed: {', '.join(dict.fromkeys(failed))}")
