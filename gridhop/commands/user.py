"""`gridhop user`: adds, removes and lists an installation's logins."""

import argparse
from typing import get_args

from aggregator_service.errors import InputError
from aggregator_service.settings.config import Config, load_config
from gridhop.brokers.access_rules import foreign_topics, write_mosquitto_files
from gridhop.installation import add_config_argument, complete
from gridhop.logins import Logins, Role
from gridhop.terminal import out, print_table


def add_arguments(parser: argparse.ArgumentParser) -> None:
    actions = parser.add_subparsers(dest="action", required=True)
    add = actions.add_parser("add", help="make a login with a random password")
    remove = actions.add_parser("remove", help="withdraw a login")
    for action in (add, remove):
        action.add_argument("name", metavar="NAME", help="for a device or a site, its id")
    add.add_argument(
        "--role",
        choices=[r for r in get_args(Role) if r not in ("bridge", "charger", "relay")],
        default="device",
        help="default: %(default)s",
    )
    add.add_argument(
        "--site", help="for --role meter: the site on whose meter, cap signal and price topics the login may publish"
    )
    for action in (add, remove, actions.add_parser("list", help="show names and roles")):
        add_config_argument(action)


def run(options: argparse.Namespace) -> None:
    config = load_config(options.config)
    logins = Logins(config)
    if options.action == "list":
        print_table([["name", "role"], *([login.name, login.role] for login in logins.all())])
        return
    complete(config)
    if options.action == "add":
        if (options.role == "meter") != bool(options.site):
            raise InputError("--site: --role meter needs --site, and no other role takes it")
        if options.site and not foreign_topics(config.site(options.site))["{meter}"]:
            raise InputError(f"--site: {options.site} has no meter or cap_signal on this broker")
        logins.add(options.name, options.role, options.site)
        out.print(f"Added the {options.role} {options.name}. Its password is in {logins.path(options.name)}.")
    else:
        _remove(config, logins, options.name)
    write_mosquitto_files(logins.all(), config)
    out.print("`gridhop broker` applies the change within a second; send any other Mosquitto a SIGHUP.")


def _remove(config: Config, logins: Logins, name: str) -> None:
    if not logins.path(name).exists():
        raise InputError(f"name: there is no login for {name}")
    logins.path(name).unlink()
    out.print(f"Removed {name}.")
    complete(config)
    if logins.path(name).exists():
        out.print("The configuration still needs this login, so it has been made again with a new password.")
