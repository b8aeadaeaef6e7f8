"""Merges the built-in, configured and per-charger workarounds (quirks) that apply to one charger."""

import tomllib
from collections.abc import Sequence
from fnmatch import fnmatchcase
from functools import cache
from importlib.resources import files

import msgspec
from msgspec.structs import asdict

from aggregator_service.settings.chargers import Quirks


@cache
def _built_in_quirks() -> list[Quirks]:
    return msgspec.convert(
        tomllib.loads(files(__package__).joinpath("quirks.toml").read_text())["quirks"], list[Quirks]
    )


def quirks_for(model: str, added: Sequence[Quirks], own: Quirks) -> Quirks:
    matching = [quirks for quirks in (*_built_in_quirks(), *added) if fnmatchcase(model.lower(), quirks.model.lower())]
    return Quirks(**{k: v for quirks in (*matching, own) for k, v in asdict(quirks).items() if v is not None})
