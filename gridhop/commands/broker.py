"""`gridhop broker`: runs the installation's MQTT broker, and keeps its access rules up to date."""

import argparse
import logging
from pathlib import Path

from aggregator_service.backup.state_folder import in_use
from aggregator_service.settings.config import load_config
from gridhop.brokers.configured import Broker
from gridhop.installation import add_config_argument, complete
from gridhop.processes import run_until_stopped, until_first_ends, watch
from gridhop.terminal import within
from sim_devices.device import allow_most_connections

log = logging.getLogger(__name__)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_config_argument(parser)
    parser.add_argument("--mosquitto", action="store_true", help="run the installed Mosquitto instead")
    parser.add_argument("--node", type=within(int, 1, 99), metavar="N", help="which node of a cluster this is, from 1")


def run(options: argparse.Namespace) -> None:
    config = complete(load_config(options.config))
    allow_most_connections()
    broker = Broker(config, mosquitto=options.mosquitto, node=options.node)
    with in_use(Path(config.state_dir)), broker.run() as process:
        log.info("the broker runs at %s", broker.address)
        run_until_stopped(
            until_first_ends(watch({"the broker": process}), broker.follow_rules(process, options.config))
        )
