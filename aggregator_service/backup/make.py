"""Makes a backup of an installation, which may be running."""

import os
import sqlite3
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import IO

from aggregator_service.backup import archive
from aggregator_service.backup.databases import checked_schema, copy_database, is_database
from aggregator_service.backup.state_folder import DRAFT, in_use, is_backed_up, is_store, sync
from aggregator_service.errors import InputError, RunError
from aggregator_service.settings.bridged import BRIDGE
from aggregator_service.settings.config import Config
from aggregator_service.settings.files import check_writable


def make_backup(config_path: Path, state_dir: Path, target: Path, now_s: float) -> archive.Manifest:
    """Write the configuration and the state folder to `target`, which appears only once it has been read back whole."""
    check_writable(target)
    if not state_dir.is_dir():
        raise InputError(f"{state_dir}: there is no state folder to back up; `gridhop init` makes it")
    try:
        if target.exists() and not (target.is_file() and (archive.looks_like_backup(target) or _is_empty(target))):
            raise InputError(f"{target}: it exists and is not a backup, so it stays; choose another name")
        with in_use(state_dir), tempfile.TemporaryDirectory(prefix=DRAFT, dir=target.parent) as work:
            names = _names(state_dir, skipped={path.resolve() for path in (config_path, target, Path(work))})
            draft = Path(work) / "draft"
            archive.write(draft, _sources(config_path, state_dir, names, Path(work) / "store"), now_s)
            with archive.opened(draft) as backup:
                for name in backup.manifest.files:
                    backup.extract(name, None)
                backup.check_seal()
            os.replace(draft, target)
            sync(target.parent)
    except OSError as error:
        place = error.filename if error.filename and DRAFT not in str(error.filename) else target
        raise RunError(f"{place}: {error.strerror}; no backup was made") from error
    return backup.manifest


def files_outside(config: Config) -> list[Path]:
    """The certificates, keys and price files that the configuration names, and that a backup does not hold."""
    tables: list[object] = [config.broker, config.ocpp, config.dashboard, config.home_assistant, *config.relays]
    for site in config.sites:
        tables += [*site.all_meters, site.cap_signal, site.tariff and site.tariff.feed]
    names = {getattr(table, key, None) for table in tables for key in ("ca", "certificate", "key", "path")}
    paths = (Path(name) for name in names if isinstance(name, str) and os.path.isfile(name))
    return sorted(path for path in paths if not path.is_relative_to(config.state_dir))


def _is_empty(path: Path) -> bool:
    return not path.stat().st_size


def _names(state_dir: Path, skipped: set[Path]) -> list[str]:
    """The files to back up. The bridge's store comes first.

    The bridge forgets a charge only after its site has stored it. So in this order a charge that ends meanwhile may be
    in both copies, and the site drops the repeat, but it cannot be in neither.
    """
    names, folders = [], [state_dir]
    for folder in folders:
        skipped.add(folder.resolve())  # a link may lead back to it
        for path in folder.iterdir():
            name = path.relative_to(state_dir).as_posix()
            if not is_backed_up(name) or path.resolve() in skipped:
                continue
            if not archive.is_allowed(archive.STATE + name):
                raise InputError(f"{str(path)!r}: a backup cannot hold a file of this name; rename it")
            if path.is_dir():
                folders.append(path)
            elif path.is_file():
                names.append(name)
    return sorted(names, key=lambda name: (name != f"{BRIDGE}.db", name))


def _sources(config_path: Path, state_dir: Path, names: list[str], copy: Path) -> Iterator[tuple[str, IO[bytes]]]:
    with config_path.open("rb") as file:
        yield archive.CONFIG, file
    for name in names:
        path = state_dir / name
        try:
            if is_store(name) or is_database(path):
                path = _checked_copy(path, copy)
            file = path.open("rb")
        except FileNotFoundError:  # such as a login that has just been removed
            continue
        with file:
            yield archive.STATE + name, file
        copy.unlink(missing_ok=True)


def _checked_copy(store: Path, copy: Path) -> Path:
    try:
        copy_database(store, copy)
        checked_schema(copy)
    except sqlite3.Error as error:
        raise RunError(f"{store}: cannot copy this store ({error}); no backup was made") from error
    return copy
