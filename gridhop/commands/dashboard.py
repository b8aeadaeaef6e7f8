"""`gridhop dashboard`: serves the dashboard, the drivers' pages and the HTTP API."""

import argparse
import logging
from pathlib import Path

from msgspec.structs import replace

from aggregator_service.backup.state_folder import in_use
from aggregator_service.settings.config import load_config
from aggregator_service.settings.dashboard import DashboardConfig, HomeAssistantConfig
from gridhop.extras import DASHBOARD_MODULES, require
from gridhop.installation import add_config_argument, dashboard_tls
from gridhop.logins import OPERATOR, Logins, read_secret
from gridhop.processes import run_until_stopped
from gridhop.terminal import Given, within

log = logging.getLogger(__name__)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_config_argument(parser)
    add = parser.add_argument
    parser.set_defaults(given=())
    usual, default = DashboardConfig(), "default: the configuration's, or %(default)s"
    add(
        "--host",
        action=Given,
        default=usual.host,
        help=f"the address to listen on, with HTTPS beyond loopback; {default}",
    )
    add("--port", action=Given, type=within(int, 1, 65_535), default=usual.port, help=default)
    add("--plaintext", action="store_true", help="serve plain HTTP beyond loopback, behind a proxy or in a container")
    add("--user", default=OPERATOR, help="the operator to log in to the broker as; default: %(default)s")
    add(
        "--home-assistant",
        action="store_true",
        help="publish Home Assistant's MQTT discovery, as [home_assistant] does",
    )
    add("--quiet", action="store_true", help="log only errors")


def run(options: argparse.Namespace) -> None:
    for module in DASHBOARD_MODULES:
        require(module, "dashboard")
    from site_portal.server import Door, serve

    if options.quiet:
        logging.disable(logging.WARNING)
    config = load_config(options.config)
    if options.home_assistant and not config.home_assistant:
        config = replace(config, home_assistant=HomeAssistantConfig())
    host, port = (getattr(options if name in options.given else config.dashboard, name) for name in ("host", "port"))
    tls = dashboard_tls(config, host, plaintext=options.plaintext)
    with in_use(Path(config.state_dir)):
        brokers = Logins(config).brokers(options.user)
        door = Door(host, port, read_secret(config, "dashboard.token"), tls)
        log.info("the token is in %s/dashboard.token", config.state_dir)
        run_until_stopped(serve(config, door, brokers, options.user))
