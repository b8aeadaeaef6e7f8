"""The durable state of a site or a bridge, in SQLite. Changes gather in memory until `commit`."""

import sqlite3
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TypeVar

import msgspec

from aggregator_service.errors import RunError
from aggregator_service.protocol.messages import Finished, LoadSample, encode

SCHEMA_VERSION = 1
MAX_FINISHED = 100_000
MAX_LOAD_SAMPLES = 50_000
LAZY_COMMIT_MS = 5000

Kind = str  # the category of a stored value, such as "hold" or "request"
Value = TypeVar("Value")

_SCHEMA = f"""
BEGIN;
CREATE TABLE state (kind TEXT, key TEXT, json TEXT NOT NULL, PRIMARY KEY (kind, key)) WITHOUT ROWID;
CREATE TABLE finished (number INTEGER PRIMARY KEY, json TEXT NOT NULL);
CREATE TABLE load (number INTEGER PRIMARY KEY, json TEXT NOT NULL);
PRAGMA user_version = {SCHEMA_VERSION};
COMMIT;
"""
_LIMITS = {"finished": MAX_FINISHED, "load": MAX_LOAD_SAMPLES}


class StoreError(RunError):
    """The store cannot be read or written. The site must stop, since it may not send a raise that is not stored."""


class Store:
    def __init__(self, path: Path | None) -> None:
        """Without a path the store lives in memory, for replays and simulations."""
        self._path = path
        self._changes: dict[tuple[Kind, str], object] = {}
        self._appended: list[tuple[str, object]] = []
        self._urgent = False
        self._committed_ms: int | None = None
        with self._explained():
            self._db = sqlite3.connect(path or ":memory:", timeout=2)
            (version,) = self._db.execute("PRAGMA user_version").fetchone()
            if version > SCHEMA_VERSION:
                raise StoreError(
                    f"{path}: a later release wrote it (schema {version}); this one reads {SCHEMA_VERSION}"
                )
            if (verdict := self._db.execute("PRAGMA quick_check(1)").fetchone()[0]) != "ok":
                raise sqlite3.DatabaseError(" ".join(verdict.split()))
            self._db.execute("PRAGMA journal_mode = WAL")
            self._db.execute("PRAGMA synchronous = FULL")
            if not version:
                self._db.executescript(_SCHEMA)

    def read(self, kind: Kind, of_type: type[Value]) -> dict[str, Value]:
        with self._explained():
            rows = self._db.execute("SELECT key, json FROM state WHERE kind = ?", (kind,))
            return {key: msgspec.json.decode(text, type=of_type) for key, text in rows}

    def put(self, kind: Kind, key: str, value: object, *, urgent: bool = True) -> None:
        """Set a value, or delete it with None. An urgent change is on disk before the next message goes out."""
        self._changes[kind, key] = value
        self._urgent |= urgent

    def append(self, row: Finished | LoadSample) -> None:
        self._appended.append(("finished" if isinstance(row, Finished) else "load", row))

    def page(self, of_type: type[Value], before: int, count: int) -> list[tuple[int, Value]]:
        """Rows of the history with their numbers, newest first."""
        self._write()
        table = "finished" if of_type is Finished else "load"
        with self._explained():
            rows = self._db.execute(
                f"SELECT * FROM {table} WHERE number < ? ORDER BY number DESC LIMIT ?", (before, count)
            )
            return [(number, msgspec.json.decode(text, type=of_type)) for number, text in rows]

    def commit(self, now_ms: int) -> None:
        if self._urgent or self._committed_ms is None or not 0 <= now_ms - self._committed_ms < LAZY_COMMIT_MS:
            self._committed_ms = now_ms
            self._write()

    def forget_uncommitted(self) -> None:
        """Discard the changes that are not yet written, as a crash would."""
        self._changes, self._appended, self._urgent = {}, [], False

    def close(self) -> None:
        self._db.close()

    def _write(self) -> None:
        if not (self._changes or self._appended):
            return
        with self._explained(), self._db as db:
            changes = self._changes.items()
            if deleted := [key for key, value in changes if value is None]:
                db.executemany("DELETE FROM state WHERE kind = ? AND key = ?", deleted)
            db.executemany(
                "REPLACE INTO state VALUES (?, ?, ?)",
                [(*key, encode(v).decode()) for key, v in changes if v is not None],
            )
            for table, row in self._appended:
                number = db.execute(f"INSERT INTO {table} (json) VALUES (?)", (encode(row).decode(),)).lastrowid or 0
                db.execute(f"DELETE FROM {table} WHERE number <= ?", (number - _LIMITS[table],))
        self.forget_uncommitted()

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except (sqlite3.Error, msgspec.DecodeError, UnicodeError) as error:
            name = getattr(error, "sqlite_errorname", "")
            if name.startswith(("SQLITE_FULL", "SQLITE_IOERR", "SQLITE_CANTOPEN", "SQLITE_READONLY", "SQLITE_BUSY")):
                advice = "cannot write the store; check the disk's free space and the file's permissions"
            else:
                advice = "the store is damaged; move it and its -wal file aside, and it will start afresh"
            raise StoreError(f"{self._path}: {advice} ({error})") from error
