"""`gridhop fleet`: runs an installation's simulated devices, chargers and weather."""

import argparse
from pathlib import Path

from aggregator_service.errors import InputError
from aggregator_service.settings.config import load_config
from gridhop.extras import BRIDGE_MODULES, require
from gridhop.installation import add_config_argument
from gridhop.logins import Logins
from gridhop.processes import run_until_stopped, until_first_ends
from sim_devices import weather
from sim_devices.fleet import Fleet, endless_traffic
from sim_devices.scenarios.scenario import load_scenario


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_config_argument(parser)
    parser.add_argument("scenario", nargs="?", type=Path, metavar="SCENARIO", help="default: random cars, without end")
    parser.add_argument(
        "--bridge-host", metavar="HOST", help="where the simulated chargers find the bridge; default: this machine"
    )


def run(options: argparse.Namespace) -> None:
    config = load_config(options.config)
    scenario = load_scenario(options.scenario) if options.scenario else None
    if scenario and (unknown := {request.site for request in scenario.requests} - {site.id for site in config.sites}):
        raise InputError(f"{options.scenario}: sites: {min(unknown)!r} is not a site of {options.config}")
    if not (config.fleet.devices or config.fleet.chargers):
        raise InputError(f"{options.config}: fleet.devices: there are none to run")
    logins, work = Logins(config), []
    if config.fleet.chargers:
        for module in BRIDGE_MODULES:
            require(module, "bridge")
        from sim_devices.chargers.car_park import run_chargers

        work.append(run_chargers(config, lambda id: logins.get(id, "charger").password, options.bridge_host))
    if config.fleet.weather:
        work.append(weather.run_weather(config, config.fleet.weather, logins.brokers(weather.LOGIN)))
    if config.fleet.devices:
        work.append(Fleet(config, logins.brokers).run([scenario] if scenario else endless_traffic(config)))
    run_until_stopped(until_first_ends(*work))
