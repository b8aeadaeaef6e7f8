"""An installation on disk: the configuration file and the state folder beside it."""

import argparse
from importlib.resources import files
from pathlib import Path

from aggregator_service.config import Config, load_config
from aggregator_service.errors import InputError
from aggregator_service.files import write_atomically


def add_config_argument(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("-c", "--config", type=Path, default=Path("gridhop.toml"), help="default: %(default)s")


def template() -> str:
    return files("gridhop").joinpath("template.toml").read_text()


def create(path: Path, text: str) -> Config:
    if path.exists():
        raise InputError(f"{path}: it exists already, and init does not overwrite")
    write_atomically(path, text)
    config = load_config(path)
    state_dir = Path(config.state_dir)
    if not state_dir.exists():
        state_dir.mkdir(mode=0o700)
        for site in config.sites:
            _first_start_mark(config, site.id).touch()
    return config


def claim_first_start(config: Config, site: str) -> bool:
    """True once, for a site that `init` has just made: no lease of it can be running, so it need not wait."""
    try:
        _first_start_mark(config, site).unlink()
    except FileNotFoundError:
        return False
    return True


def _first_start_mark(config: Config, site: str) -> Path:
    return Path(config.state_dir) / f"{site}.new"
