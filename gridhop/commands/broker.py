import argparse
import logging

from aggregator_service.config import load_config
from gridhop.brokers import follow_logins, run_broker
from gridhop.installation import add_config_argument, complete
from gridhop.processes import run_until_stopped, until_first_ends, watch
from sim_devices.device import allow_most_connections

log = logging.getLogger(__name__)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_config_argument(parser)
    parser.add_argument("--mosquitto", action="store_true", help="run the installed Mosquitto instead")


def run(options: argparse.Namespace) -> None:
    config = complete(load_config(options.config))
    allow_most_connections()
    with run_broker(config, mosquitto=options.mosquitto) as process:
        log.info("the broker runs at %s", config.broker.addresses()[0])
        reloading = follow_logins(config, process, mosquitto=options.mosquitto)
        run_until_stopped(until_first_ends(watch({"the broker": process}), reloading))
