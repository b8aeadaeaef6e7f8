import argparse

from gridhop import installation
from gridhop.terminal import out


def add_arguments(parser: argparse.ArgumentParser) -> None:
    installation.add_config_argument(parser)


def run(options: argparse.Namespace) -> None:
    installation.create(options.config, installation.template())
    out.print(f"Wrote {options.config}. Next, each in its own terminal: gridhop broker, gridhop serve, gridhop fleet.")
