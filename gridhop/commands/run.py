"""`gridhop run`: starts every process that the configuration needs, and restarts any that stops."""

import argparse
import socket
from pathlib import Path

from aggregator_service.backup.state_folder import in_use
from aggregator_service.errors import RunError
from aggregator_service.settings.config import Config, load_config
from gridhop.brokers.configured import is_ours_to_start, mosquitto_program
from gridhop.extras import BRIDGE_MODULES, DASHBOARD_MODULES, has, require
from gridhop.installation import add_config_argument, bridge_tls, complete, dashboard_tls, open_store
from gridhop.logins import read_secret
from gridhop.processes import gridhop_command
from gridhop.supervisor import supervise
from gridhop.terminal import out, within


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_config_argument(parser)
    add = parser.add_argument
    add("--port", type=within(int, 1, 65_535), help="the dashboard's port; default: the configuration's, or 8080")
    add("--host", help="the dashboard's host; default: the configuration's, or 127.0.0.1")
    add("--plaintext", action="store_true", help="serve the dashboard by plain HTTP beyond loopback")
    broker = parser.add_mutually_exclusive_group()
    broker.add_argument("--mosquitto", action="store_true", help="run the installed Mosquitto as the broker")
    broker.add_argument("--no-broker", action="store_true", help="do not start a broker, even if none answers yet")
    add("--fleet", action="store_true", help="also run the simulated devices")


def run(options: argparse.Namespace) -> None:
    """Start and supervise the parts.

    Faults that a restart cannot fix are checked first, so that they give one error and not a restart loop.
    """
    config, parts = complete(load_config(options.config)), dict[str, list[object]]()
    if not options.no_broker and is_ours_to_start(config):
        parts["the broker"] = ["broker", *["--mosquitto"] * bool(options.mosquitto and mosquitto_program())]
    else:
        out.print(f"Using the broker at {config.broker.addresses()[0]}.")
    for site in config.sites:
        if any(meter.modbus for meter in site.all_meters):
            require("pymodbus", "modbus")
        with open_store(config, site.id):
            parts[f"site {site.id}"] = ["serve", f"--site={site.id}"]
    if config.chargers or config.relays:
        for module in BRIDGE_MODULES:
            require(module, "bridge")
        bridge_tls(config)
        if config.chargers:
            _check_free(*config.ocpp.address(), "change ocpp.listen")
        parts["the bridge"] = ["bridge"]
    if has(DASHBOARD_MODULES):
        parts["the dashboard"] = _dashboard(config, options)
    else:
        out.print("For the dashboard and the drivers' pages, install the extra: pip install '.[dashboard]'")
    if options.fleet and (config.fleet.devices or config.fleet.chargers):
        parts["the fleet"] = ["fleet"]
    common = ["-c", options.config, *["--verbose"] * options.verbose]
    out.print(f"Starting {', '.join(parts)}. Ctrl-C stops them.")
    with in_use(Path(config.state_dir)):
        supervise({name: gridhop_command(*arguments, *common) for name, arguments in parts.items()})


def _dashboard(config: Config, options: argparse.Namespace) -> list[object]:
    host, port = options.host or config.dashboard.host, options.port or config.dashboard.port
    tls = dashboard_tls(config, host, plaintext=options.plaintext)
    _check_free(host, port, "choose another --port")
    token = read_secret(config, "dashboard.token")
    own = f"{'https' if tls else 'http'}://{'localhost' if host in ('0.0.0.0', '::') else host}"
    address = (config.dashboard.url or f"{own}:{port}").rstrip("/")
    out.print(f"Dashboard: {address}/" + f"#token={token}" * out.is_terminal)  # a log must not hold the token
    return ["dashboard", "--host", host, "--port", port, *["--plaintext"] * options.plaintext]


def _check_free(host: str, port: int, remedy: str) -> None:
    try:
        socket.create_server((host, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET).close()
    except OSError as error:
        raise RunError(f"cannot listen on {host}:{port}: {error.strerror}; {remedy}") from error
