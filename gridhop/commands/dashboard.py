import argparse
import logging
import ssl

from aggregator_service.errors import InputError
from aggregator_service.mqtt.broker_address import is_loopback
from aggregator_service.settings.config import Config, load_config
from gridhop.extras import require
from gridhop.installation import add_config_argument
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
    tls = None if options.plaintext or is_loopback(options.host) else _tls(config)
    brokers = Logins(config).brokers(options.user)
    door = Door(options.host, options.port, read_secret(config, "dashboard.token"), tls)
    log.info("the token is in %s/dashboard.token", config.state_dir)
    run_until_stopped(serve(door, brokers, options.user, with_home_assistant=options.home_assistant))


def _tls(config: Config) -> ssl.SSLContext:
    if not (config.broker.certificate and config.broker.key):
        raise InputError("--host: beyond loopback it needs the certificate of `gridhop init --tls`, or --plaintext")
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    try:
        context.load_cert_chain(config.broker.certificate, config.broker.key)
    except OSError as error:
        raise InputError(f"{config.broker.certificate}: cannot use it with its key: {error.strerror}") from error
    return context
