import argparse
import logging

from aggregator_service.mqtt.broker_address import is_loopback
from aggregator_service.settings.config import load_config
from gridhop.extras import require
from gridhop.installation import add_config_argument, server_tls
from gridhop.logins import OPERATOR, Logins, read_secret
from gridhop.processes import run_until_stopped
from gridhop.terminal import within

log = logging.getLogger(__name__)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_config_argument(parser)
    add = parser.add_argument
    add("--host", default="127.0.0.1", help="beyond loopback it serves HTTPS; default: %(default)s")
    add("--port", type=within(int, 1, 65_535), default=8080, help="default: %(default)s")
    add("--plaintext", action="store_true", help="serve plain HTTP beyond loopback, behind a proxy or in a container")
    add("--user", default=OPERATOR, help="the operator to log in to the broker as; default: %(default)s")
    add("--home-assistant", action="store_true", help="publish Home Assistant's MQTT discovery")
    add("--quiet", action="store_true", help="log only errors")


def run(options: argparse.Namespace) -> None:
    for module in ("aiohttp", "prometheus_client"):
        require(module, "dashboard")
    from aggregator_service.dashboard.server import Door, serve

    if options.quiet:
        logging.disable(logging.WARNING)
    config = load_config(options.config)
    tls = None
    if not (options.plaintext or is_loopback(options.host)):
        lack = "--host: beyond loopback it needs the certificate of `gridhop init --tls`, or --plaintext"
        tls = server_tls(config.broker.certificate, config.broker.key, lack)
    brokers = Logins(config).brokers(options.user)
    door = Door(options.host, options.port, read_secret(config, "dashboard.token"), tls)
    log.info("the token is in %s/dashboard.token", config.state_dir)
    run_until_stopped(serve(door, brokers, options.user, with_home_assistant=options.home_assistant))
