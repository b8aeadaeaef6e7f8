"""Puts a prepared state in place of the present one, in steps that can be repeated after a crash.

Only the folder's entries move, since the folder itself may be a mount point.
"""

import os
import shutil
from pathlib import Path

import msgspec
from msgspec import Struct

from aggregator_service.backup.archive import CONFIG, STATE
from aggregator_service.backup.state_folder import PLAN, STAGE, is_state, sync
from aggregator_service.settings.files import write_atomically

_ARRIVING = "arriving"  # the prepared state's name once the present state is aside


class Restored(Struct, frozen=True):
    """The outcome of a restore."""

    seal: str  # names the backup
    made_s: float
    aside: str  # the folder, within the state folder, for the state that is replaced; empty if there was none
    waits_s: dict[str, int]  # how long each site gives out no more power after its start
    notes: list[str]


def unfinished(state_dir: Path) -> Restored | None:
    plan = state_dir / STAGE / PLAN
    return msgspec.json.decode(plan.read_bytes(), type=Restored) if plan.exists() else None


def replaced(state_dir: Path, config_path: Path) -> list[Path]:
    config_path = config_path.resolve()
    return [path for path in state_dir.iterdir() if is_state(path.name) and not config_path.is_relative_to(path)]


def commit(state_dir: Path, plan: Restored) -> None:
    """From here on the restore can only be finished, and no part starts until it is."""
    owner = state_dir.stat()
    for path in (state_dir / STAGE).rglob("*"):
        _give(path, owner)
        sync(path)
    write_atomically(state_dir / STAGE / PLAN, msgspec.json.encode(plan), private=True)
    sync(state_dir / STAGE)
    sync(state_dir)


def finish(state_dir: Path, config_path: Path, plan: Restored) -> None:
    stage, aside = state_dir / STAGE, state_dir / plan.aside
    if (stage / STATE).exists():
        if plan.aside:
            if (stage / plan.aside).exists():
                (stage / plan.aside).rename(aside)
            for path in replaced(state_dir, config_path):
                path.rename(aside / path.name)
            sync(aside)
            sync(state_dir)
        (stage / STATE).rename(stage / _ARRIVING)
        sync(stage)
    for path in list((stage / _ARRIVING).iterdir()):
        path.rename(state_dir / path.name)
    config_path, text = config_path.resolve(), (stage / CONFIG).read_bytes()
    if not (config_path.exists() and config_path.read_bytes() == text):  # it may be mounted read-only
        write_atomically(config_path, text, private=True)
        _give(config_path, state_dir.stat())
    sync(config_path.parent)
    sync(state_dir)
    (stage / PLAN).unlink()
    sync(stage)
    shutil.rmtree(stage)


def _give(path: Path, owner: os.stat_result) -> None:
    """What root restores must stay usable by the user that Gridhop runs as."""
    if os.geteuid() == 0:
        os.chown(path, owner.st_uid, owner.st_gid)
