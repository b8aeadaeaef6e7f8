"""`gridhop backup`: saves the configuration and the state folder in one file, also while the installation runs."""

import argparse
import time
from pathlib import Path

from aggregator_service.backup.make import files_outside, make_backup
from aggregator_service.backup.state_folder import SUFFIX
from aggregator_service.settings.config import load_config
from gridhop.installation import add_config_argument
from gridhop.terminal import out


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_config_argument(parser)
    parser.add_argument(
        "file",
        nargs="?",
        type=Path,
        default=Path(),
        metavar="FILE",
        help=f"the file to write, or a folder for gridhop-DATE-TIME{SUFFIX}; default: this folder",
    )


def run(options: argparse.Namespace) -> None:
    config, target = load_config(options.config), options.file
    if target.is_dir():
        target /= time.strftime(f"gridhop-%Y-%m-%d-%H%M%S{SUFFIX}")
    manifest = make_backup(options.config, Path(config.state_dir), target, time.time())
    out.print(f"Wrote and checked {target}: {len(manifest.files):,} files, {target.stat().st_size / 1000:,.0f} kB.")
    for path in files_outside(config):
        out.print(f"{path} lies outside the state folder, so it is not in the backup. Save it too.")
    out.print("It holds passwords and drivers' data. Keep it private, and keep a copy on another machine.")
