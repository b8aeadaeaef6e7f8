"""What lies in an installation's state folder, and the lock that keeps a restore and the running parts apart."""

import fcntl
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from aggregator_service.errors import RunError

SUFFIX = ".backup"
STAGE = ".restore"  # the folder in which a restore prepares the new state
PLAN = "plan.json"  # exists in that folder from when a restore may have changed something until it has finished
ASIDE = "before-restore-"  # starts the name of each folder with a state that a restore has replaced
DRAFT = ".backup-"

# Not state: a restore leaves these where they are.
_FOREIGN = re.compile(rf"\{STAGE}|{ASIDE}.*|\{DRAFT}.*|lost\+found|.*\.lock|.*\{SUFFIX}")
# State that must not come back: the embedded broker's queues, SQLite's side files, half-written files, and the mark
# of a site that has never given out power.
_PASSING = re.compile(r"nats\d*(/.*)?|.*\.db-(wal|shm|journal)|(.*/)?\.[^/]*\.[0-9a-f]{8}|[^/]*\.new")


def is_state(name: str) -> bool:
    """`name` is a path within the state folder."""
    return not _FOREIGN.fullmatch(name.partition("/")[0])


def is_backed_up(name: str) -> bool:
    return is_state(name) and not (_PASSING.fullmatch(name) or name.endswith(SUFFIX))


def is_store(name: str) -> bool:
    return name.endswith(".db") and "/" not in name


def refuse_half_restored(state_dir: Path) -> None:
    if os.path.exists(state_dir / STAGE / PLAN):
        raise RunError(f"{state_dir}: a restore was interrupted; run the same `gridhop restore` again to finish it")


@contextmanager
def in_use(state_dir: Path) -> Iterator[None]:
    """Keep a restore away while a part of the installation runs."""
    with _locked(state_dir, fcntl.LOCK_SH, f"{state_dir}: a restore is running; try again when it has finished"):
        refuse_half_restored(state_dir)
        yield


@contextmanager
def alone(state_dir: Path) -> Iterator[None]:
    """Keep every part of the installation away."""
    busy = f"Gridhop is running on {state_dir}, so nothing was restored; stop `gridhop run`, or each part, first"
    with _locked(state_dir, fcntl.LOCK_EX, busy):
        for lock in state_dir.glob("*.lock"):  # a part of an earlier release locks only its own store
            with _locked(lock, fcntl.LOCK_EX, busy):
                pass
        yield


def sync(path: Path) -> None:
    """Put a file, or a folder's list of names, on the disk."""
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


@contextmanager
def _locked(path: Path, kind: int, busy: str) -> Iterator[None]:
    descriptor = None
    try:
        with suppress(OSError):  # the folder does not exist yet, or its file system has no locks
            descriptor = os.open(path, os.O_RDONLY)
            try:
                fcntl.flock(descriptor, kind | fcntl.LOCK_NB)
            except BlockingIOError:
                raise RunError(busy) from None
        yield
    finally:
        if descriptor is not None:
            os.close(descriptor)
