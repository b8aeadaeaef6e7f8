import argparse
from pathlib import Path

from aggregator_service.errors import InputError
from aggregator_service.settings.config import load_config
from gridhop.installation import add_config_argument
from gridhop.logins import Logins
from gridhop.processes import run_until_stopped
from sim_devices.fleet import Fleet, endless_traffic
from sim_devices.scenarios.scenario import load_scenario


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_config_argument(parser)
    parser.add_argument("scenario", nargs="?", type=Path, metavar="SCENARIO", help="default: random cars, without end")


def run(options: argparse.Namespace) -> None:
    config = load_config(options.config)
    scenario = load_scenario(options.scenario) if options.scenario else None
    if scenario and (unknown := {request.site for request in scenario.requests} - {site.id for site in config.sites}):
        raise InputError(f"{options.scenario}: sites: {min(unknown)!r} is not a site of {options.config}")
    if not config.fleet.devices:
        raise InputError(f"{options.config}: fleet.devices: there are none to run")
    fleet = Fleet(config, Logins(config).brokers)
    run_until_stopped(fleet.run([scenario] if scenario else endless_traffic(config)))
