"""`gridhop generate`: writes a synthetic scenario like those of the paper."""

import argparse
import sys
from pathlib import Path

from aggregator_service.errors import InputError
from gridhop.terminal import err, within
from sim_devices.scenarios.generate import PERIODS, paper_grid
from sim_devices.scenarios.scenario import MAX_REQUESTS, save_scenario, scenario_text


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("-o", "--output", type=Path, metavar="SCENARIO", help="default: standard output")
    add("--devices", type=within(int, 1, 20_000), default=40, help="devices at each site; default: %(default)s")
    add("--mix", type=str.upper, default="LLMMH", help="a load class for each site, L, M or H; default: %(default)s")
    add("--mobile-share", type=within(float, 0, 1), default=0.5, help="default: %(default)s")
    add("--cap-kw", type=within(float, 1, 1e6), default=500, help="default: %(default)s")
    add("--slots", type=within(int, 6, 100_000), default=50, help="the number of 30-minute slots; default: %(default)s")
    add("--seed", type=within(int, 0, 2**63), default=0, help="default: %(default)s")


def run(options: argparse.Namespace) -> None:
    if options.devices * len(options.mix) * (options.slots // PERIODS[0]) > MAX_REQUESTS:
        raise InputError(f"--devices, --mix and --slots could make more than the limit of {MAX_REQUESTS} requests")
    scenario = paper_grid(
        options.devices, options.mix, options.mobile_share, options.seed, options.cap_kw, options.slots
    )
    if options.output:
        save_scenario(scenario, options.output)
        err.print(f"Wrote {options.output}: {len(scenario.requests):,} requests at {len(scenario.sites)} sites.")
    else:
        sys.stdout.write(scenario_text(scenario))
