"""`gridhop restore`: puts a backup in place of the configuration and the state folder."""

import argparse
import time
from pathlib import Path

from aggregator_service.backup.restore import restore
from aggregator_service.settings.config import load_config
from gridhop.installation import add_config_argument, complete
from gridhop.terminal import out


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_config_argument(parser)
    parser.add_argument("file", type=Path, metavar="FILE", help="a file that `gridhop backup` has written")
    parser.add_argument(
        "--replace-other", action="store_true", help="restore even if the installation here is not the backup's"
    )


def run(options: argparse.Namespace) -> None:
    state_dir, done = restore(options.file, options.config, time.time(), replace_other=options.replace_other)
    complete(load_config(options.config))  # the broker's files hold the logins, and paths of this machine
    made = time.strftime("%Y-%m-%d %H:%M", time.localtime(done.made_s))
    out.print(f"Restored {options.config} and {state_dir} from the backup of {made}.")
    if done.aside:
        out.print(f"What was here before is in {state_dir / done.aside}.")
    for note in done.notes:
        out.print(note)
    out.print("Other changes since the backup are undone. If you have erased a driver's data since, erase it again.")
    out.print(
        f"Start Gridhop with `gridhop run`. Charging resumes by itself within about {max(done.waits_s.values())} s, "
        "once all power that was given out earlier has expired."
    )
