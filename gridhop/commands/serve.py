"""`gridhop serve`: runs one site's controller, or one process for each site."""

import argparse
import logging
from contextlib import ExitStack

from aggregator_service.service import serve
from aggregator_service.settings.config import load_config
from gridhop.extras import require
from gridhop.installation import add_config_argument, open_store
from gridhop.logins import Logins
from gridhop.processes import child, gridhop_command, run_until_stopped, watch


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_config_argument(parser)
    parser.add_argument("--site", help="default: every site of the configuration, each in a process of its own")
    parser.add_argument("--quiet", action="store_true", help="log only errors")


def run(options: argparse.Namespace) -> None:
    config = load_config(options.config)
    if options.quiet:
        logging.disable(logging.WARNING)
    for site in [config.site(options.site)] if options.site else config.sites:
        if any(meter.modbus for meter in site.all_meters):
            require("pymodbus", "modbus")
    if options.site or len(config.sites) == 1:
        settings = config.site_settings(options.site or config.sites[0].id)
        brokers = Logins(config).brokers(settings.id)
        with open_store(config, settings.id) as store:
            run_until_stopped(serve(settings, store, brokers))
        return
    flags = [f"--{name}" for name in ("quiet", "verbose") if getattr(options, name)]
    with ExitStack() as stack:
        commands = {
            s.id: gridhop_command("serve", "-c", options.config, f"--site={s.id}", *flags) for s in config.sites
        }
        run_until_stopped(watch({f"site {id}": stack.enter_context(child(line)) for id, line in commands.items()}))
