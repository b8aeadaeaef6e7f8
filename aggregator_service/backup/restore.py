"""Restores a backup. The backup is unpacked and checked in full before the present state is touched."""

import math
import shutil
import sqlite3
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from aggregator_service.backup import archive, swap
from aggregator_service.backup.access import LOGINS, is_same_installation, keep_access
from aggregator_service.backup.archive import CONFIG, STATE, Backup
from aggregator_service.backup.databases import checked_schema
from aggregator_service.backup.state_folder import ASIDE, STAGE, alone, is_store
from aggregator_service.backup.stores import prepare_store, write_charges
from aggregator_service.backup.swap import Restored
from aggregator_service.errors import InputError, RunError
from aggregator_service.safety.stored_holds import blind_ms
from aggregator_service.settings.bridged import BRIDGE
from aggregator_service.settings.config import Config, load_config
from aggregator_service.settings.documents import read_toml
from aggregator_service.settings.files import MAX_FILE_BYTES, check_writable
from aggregator_service.storage.store import SCHEMA_VERSION, StoreError

LATER_CHARGES = "charges-since-backup.csv"


def restore(source: Path, config_path: Path, now_s: float, *, replace_other: bool = False) -> tuple[Path, Restored]:
    """Put the backup's configuration at `config_path`, and its state where that says. Returns the state folder too.

    Without `replace_other`, the backup of another installation is refused.
    """
    check_writable(config_path)
    try:
        with archive.opened(source) as backup, ExitStack() as stack:
            config, state_name = _backed_up_config(backup)
            state_dir, present = (config_path.resolve().parent / state_name).resolve(), _present_config(config_path)
            present_dir = Path(present.state_dir).resolve() if present else state_dir
            _check_place(state_dir, config_path, is_named=bool(present) and present_dir == state_dir)
            stack.enter_context(_made(state_dir))
            for folder in {state_dir, present_dir}:
                stack.enter_context(alone(folder))
            if plan := swap.unfinished(state_dir):
                swap.finish(state_dir, config_path, plan)
                if plan.seal == backup.seal:
                    return state_dir, plan
            with _staged(state_dir) as stage:
                _unpack(backup, stage)
                is_same = _check_installation(backup, present_dir, stage / STATE, replace_other=replace_other)
                aside = _prepare_aside(state_dir, config_path, now_s)
                notes = keep_access(present_dir, stage / STATE, aside) if is_same else [_ACCESS_UNKNOWN]
                waits_s, lost = _prepare_stores(backup, config, present, present_dir, aside)
                is_empty = not (swap.replaced(state_dir, config_path) or any(aside.iterdir()))
                plan = Restored(backup.seal, backup.manifest.made_s, aside.name * (not is_empty), waits_s, lost + notes)
                swap.commit(state_dir, plan)
            swap.finish(state_dir, config_path, plan)
            return state_dir, plan
    except OSError as error:
        raise RunError(f"{error.filename or config_path}: {error.strerror}; mend that, and restore again") from error


_ACCESS_UNKNOWN = (
    "Logins and drivers' links are those of the backup. If you removed or revoked any after it was made, do so again."
)


def _backed_up_config(backup: Backup) -> tuple[Config, str]:
    """The configuration, and its `state_dir` as it is written."""
    if backup.manifest.files[CONFIG].bytes > MAX_FILE_BYTES:
        raise backup.damaged(f"its {CONFIG} is too large")
    with tempfile.TemporaryDirectory() as folder:
        backup.extract(CONFIG, path := Path(folder) / CONFIG)
        try:
            config = load_config(path)
        except InputError as error:
            cause = str(error).replace(str(path), CONFIG)
            raise InputError(f"{backup.path}: a newer release may have made this backup: {cause}") from None
        state_name = read_toml(path).get("state_dir", Path(config.state_dir).name)
    if not state_name.isprintable():
        raise backup.damaged("its `state_dir` is not the name of a folder")
    return config, state_name


def _present_config(path: Path) -> Config | None:
    try:
        return load_config(path)
    except InputError:
        return None


def _check_place(state_dir: Path, config_path: Path, *, is_named: bool) -> None:
    """A backup must not choose a folder that holds something else. `is_named`: the present configuration uses it."""
    entries = {path.name for path in state_dir.iterdir()} - {"lost+found"} if state_dir.is_dir() else None
    is_gridhops = bool(entries and (LOGINS in entries or any(map(is_store, entries))))
    is_free = entries is not None and not swap.replaced(state_dir, config_path)
    if is_named or is_free or STAGE in (entries or ()):
        return
    if state_dir.is_relative_to(config_path.resolve().parent):
        if is_gridhops or not state_dir.exists():
            return
    elif is_gridhops and config_path.exists() and _present_config(config_path) is None:
        return
    raise InputError(
        f"{state_dir}: the backup keeps its state in this folder, which {config_path} does not name; "
        "to restore it there, make it an empty folder first"
    )


@contextmanager
def _made(state_dir: Path) -> Iterator[None]:
    """The state folder, which is removed again if it was made for a restore that fails."""
    is_new = not state_dir.exists()
    state_dir.mkdir(mode=0o700, parents=True, exist_ok=True)
    try:
        yield
    finally:
        if is_new:
            with suppress(OSError):  # it is not empty
                state_dir.rmdir()


@contextmanager
def _staged(state_dir: Path) -> Iterator[Path]:
    stage = state_dir / STAGE
    shutil.rmtree(stage, ignore_errors=True)
    try:
        stage.mkdir(mode=0o700)
        (stage / STATE).mkdir(mode=0o700)
        yield stage
    finally:
        if not swap.unfinished(state_dir):
            shutil.rmtree(stage, ignore_errors=True)


def _unpack(backup: Backup, stage: Path) -> None:
    needed, free = sum(entry.bytes for entry in backup.manifest.files.values()), shutil.disk_usage(stage).free
    if needed > free:
        raise InputError(f"{backup.path}: it unpacks to {needed // 2**20:,} MiB, and {free // 2**20:,} MiB are free")
    for name in backup.manifest.files:
        backup.extract(name, stage / name)
        if name.startswith(STATE) and is_store(name.removeprefix(STATE)):
            try:
                schema = checked_schema(stage / name)
            except sqlite3.Error as error:
                raise backup.damaged(f"the store {name} is unreadable ({error})") from None
            if schema > SCHEMA_VERSION:
                raise InputError(
                    f"{backup.path}: a newer release wrote its store {name} (schema {schema}), and this one reads "
                    f"schema {SCHEMA_VERSION}; upgrade Gridhop first"
                )
    backup.check_seal()


def _check_installation(backup: Backup, present_dir: Path, restored: Path, *, replace_other: bool) -> bool:
    """Returns whether the present state is known to be of the backup's installation."""
    is_same = is_same_installation(present_dir, restored)
    stores = [path.name for path in present_dir.glob("*.db") if path.stem != BRIDGE]
    has_other_sites = is_same is None and stores and not any((restored / name).exists() for name in stores)
    if (is_same is False or has_other_sites) and not replace_other:
        raise InputError(
            f"{backup.path}: this is a backup of another installation: it shares no login with {present_dir}. "
            "To replace the installation here with it, add --replace-other"
        )
    return bool(is_same)


def _prepare_aside(state_dir: Path, config_path: Path, now_s: float) -> Path:
    name = ASIDE + time.strftime("%Y-%m-%d-%H%M%S", time.localtime(now_s))
    while (state_dir / name).exists():
        name += "+"
    (aside := state_dir / STAGE / name).mkdir(mode=0o700)
    if config_path.exists():
        shutil.copyfile(config_path, aside / config_path.name)
    return aside


def _prepare_stores(
    backup: Backup, config: Config, present: Config | None, present_dir: Path, aside: Path
) -> tuple[dict[str, int], list[str]]:
    """Returns each site's wait, and notes on the charges that the backup lacks."""
    stage, waits_ms = aside.parent, {site.id: blind_ms(config.site_settings(site.id)) for site in config.sites}
    for id in waits_ms.keys() & {site.id for site in present.sites} if present else ():
        waits_ms[id] = max(waits_ms[id], blind_ms((present or config).site_settings(id)))
    later = {}
    for name in [*waits_ms, *[BRIDGE] * bool(config.chargers or config.relays)]:
        file = f"{name}.db"
        try:
            later[name] = prepare_store(stage / STATE / file, present_dir / file, waits_ms.get(name, 0), stage / "copy")
        except StoreError as error:
            if getattr(error.__cause__, "sqlite_errorname", "").startswith(("SQLITE_FULL", "SQLITE_IOERR")):
                raise
            raise backup.damaged(f"the store {file} is unreadable ({error.__cause__})") from None
    notes = []
    if charges := {site: rows for site, rows in later.items() if rows}:
        write_charges(aside / LATER_CHARGES, charges)
        count, kwh = sum(map(len, charges.values())), sum(r.delivered_wh for s in charges.values() for r in s) / 1000
        notes.append(
            f"Charges recorded after the backup are no longer on the bills: {count:,}, with {kwh:,.3f} kWh. "
            f"They are listed in {aside.name}/{LATER_CHARGES}."
        )
    if unread := [site for site in waits_ms if later[site] is None]:
        notes.append(f"No later store of {', '.join(unread)} could be read, so any charges since the backup are lost.")
    return {site: math.ceil(ms / 1000) for site, ms in waits_ms.items()}, notes
