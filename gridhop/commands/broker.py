import argparse
import logging
from pathlib import Path

from aggregator_service.config import load_config
from gridhop.embedded_broker import nats_server, nats_settings
from gridhop.installation import add_config_argument
from gridhop.processes import run_until_stopped, watch

log = logging.getLogger(__name__)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_config_argument(parser)


def run(options: argparse.Namespace) -> None:
    config = load_config(options.config)
    address, folder = config.broker.addresses()[0], Path(config.state_dir) / "nats"
    with nats_server(folder, nats_settings(folder, address.host, address.port)) as process:
        log.info("the broker listens at %s", address)
        run_until_stopped(watch({"the broker": process}))
