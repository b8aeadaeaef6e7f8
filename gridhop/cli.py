"""The `gridhop` command. Each subcommand is a module of `gridhop.commands`, imported only when it is run."""

import argparse
import importlib
import io
import logging
import os
import signal
import sys
from collections.abc import Sequence
from importlib.metadata import version

from aggregator_service.errors import InputError, RunError

COMMANDS = {
    "demo": "run a broker, five sites and a fleet on this machine, in fast time",
    "simulate": "replay a scenario, offline or through a real broker",
    "import": "turn charging records into a scenario",
    "generate": "make a synthetic scenario",
    "compare": "compare the policies on a scenario",
    "solve": "find a scenario's exact optimum",
    "study": "run the paper's experiments",
    "init": "write the configuration of a new installation",
    "run": "run the broker, sites, bridge and dashboard that the configuration needs",
    "check": "test the configuration, broker, meters, prices and chargers, and say what to fix",
    "backup": "save the configuration and all state in one file, also while running",
    "restore": "put a backup in place of the configuration and all state",
    "broker": "run the embedded MQTT broker",
    "serve": "run one site's aggregator",
    "bridge": "drive OCPP chargers and relays; or test a charger",
    "dashboard": "serve the live dashboard and the HTTP API",
    "fleet": "run simulated devices",
    "user": "add, remove or list the logins of an installation",
    "site": "change a running site's cap, teach it old records, or have it forget a device",
    "charger": "list the chargers' states; stop, resume, unlock or reboot one; or save its log",
    "drivers": "keep the list of drivers and their cards, and write their monthly statements",
    "health": "check that the broker, a site or a device is alive",
    "board": "put MicroPython, then the firmware and its settings, on an ESP32",
}


def main(argv: Sequence[str] | None = None) -> int:
    arguments = list(sys.argv[1:] if argv is None else argv)
    if isinstance(sys.stdout, io.TextIOWrapper):  # a name from a user's file may not fit the terminal's encoding
        sys.stdout.reconfigure(errors="replace")
    parser = argparse.ArgumentParser(prog="gridhop", description="Share limited power among devices, over MQTT.")
    parser.add_argument("--version", action="version", version=f"gridhop {version('gridhop')}")
    commands = parser.add_subparsers(metavar="COMMAND", required=True)
    try:
        for name, summary in COMMANDS.items():
            command = commands.add_parser(name, help=summary, description=summary[0].upper() + summary[1:] + ".")
            if arguments[:1] == [name]:
                module = importlib.import_module(f"gridhop.commands.{'import_' if name == 'import' else name}")
                module.add_arguments(command)
                command.add_argument("-v", "--verbose", action="store_true", help="log the details")
                command.set_defaults(run=module.run)
        options = parser.parse_args(arguments)
        _start_logging(options.verbose)
        signal.signal(signal.SIGTERM, signal.default_int_handler)  # unwind as on Ctrl-C, so that children stop too
        options.run(options)
    except (InputError, RunError) as error:
        print(f"gridhop: {error}", file=sys.stderr)
        return 2 if isinstance(error, InputError) else 1
    except KeyboardInterrupt:
        return 130
    except BrokenPipeError:  # the reader has closed the pipe, as `| head` does; exit quietly
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    return 0


def _start_logging(verbose: bool) -> None:
    logging.basicConfig(format="%(asctime)s %(levelname)s %(message)s", datefmt="%H:%M:%S")
    for package in ("aggregator_service", "device_bridges", "gridhop", "sim_devices", "site_portal", "site_studies"):
        logging.getLogger(package).setLevel(logging.DEBUG if verbose else logging.INFO)
