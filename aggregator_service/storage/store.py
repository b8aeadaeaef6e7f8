"""The durable state of a site or a bridge, in SQLite. Changes gather in memory until `commit`."""

import sqlite3
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeVar

import msgspec

from aggregator_service.errors import RunError
from aggregator_service.protocol.messages import LoadSample, encode
from aggregator_service.storage.schema import SCHEMA_VERSION, migrate

__all__ = ["SCHEMA_VERSION", "Store", "StoreError"]

MAX_LOAD_SAMPLES = 50_000
LAZY_COMMIT_MS = 5000
FULLY_CHECKED_BYTES = 2**26  # of a larger store only the state is checked at a start, so that no lease runs out

Kind = str  # the category of a stored value, such as "hold" or "request"
Value = TypeVar("Value")


class StoreError(RunError):
    """The store cannot be read or written. The site must stop, since it may not send a raise that is not stored."""


class Store:
    def __init__(self, path: Path | None) -> None:
        """Without a path the store lives in memory, for replays and simulations."""
        self._path = path
        self._changes: dict[tuple[Kind, str], object] = {}
        self._dated: dict[tuple[Kind, int], object] = {}
        self._samples: list[LoadSample] = []
        self._urgent = False
        self._committed_ms: int | None = None
        with self._explained():
            self._db = sqlite3.connect(path or ":memory:", timeout=2)
            (version,) = self._db.execute("PRAGMA user_version").fetchone()
            if version > SCHEMA_VERSION:
                raise StoreError(
                    f"{path}: a later release wrote it (schema {version}); this one reads {SCHEMA_VERSION}"
                )
            checked = "state" if path and path.stat().st_size > FULLY_CHECKED_BYTES else "1"
            if (verdict := self._db.execute(f"PRAGMA quick_check({checked})").fetchone()[0]) != "ok":
                raise sqlite3.DatabaseError(" ".join(verdict.split()))
            self._db.execute("PRAGMA journal_mode = WAL")
            self._db.execute("PRAGMA synchronous = FULL")
            self._db.execute("PRAGMA secure_delete = ON")  # an erased card must not linger in a free page
            migrate(self._db, version)

    def read(self, kind: Kind, of_type: type[Value]) -> dict[str, Value]:
        with self._explained():
            rows = self._db.execute("SELECT key, json FROM state WHERE kind = ?", (kind,))
            return {key: msgspec.json.decode(text, type=of_type) for key, text in rows}

    def put(self, kind: Kind, key: str, value: object, *, urgent: bool = True) -> None:
        """Set a value, or delete it with None. An urgent change is on disk before the next message goes out."""
        self._changes[kind, key] = value
        self._urgent |= urgent

    def put_dated(self, kind: Kind, at_ms: int, value: object) -> None:
        """Set a value that is kept in order of its date. It goes to disk with the next commit."""
        self._dated[kind, at_ms] = value

    def dated_at(self, kind: Kind, at_ms: int, of_type: type[Value]) -> Value | None:
        if isinstance(waiting := self._dated.get((kind, at_ms)), of_type):
            return waiting
        rows = self.select(of_type, "SELECT at_ms, json FROM dated WHERE kind = ? AND at_ms = ?", kind, at_ms)
        return rows[0][1] if rows else None

    def dated(self, kind: Kind, of_type: type[Value], span_ms: range, count: int = -1) -> list[tuple[int, Value]]:
        """The values of a span with their dates, newest first."""
        self._write()
        query = "SELECT at_ms, json FROM dated WHERE kind = ? AND at_ms >= ? AND at_ms < ? ORDER BY at_ms DESC LIMIT ?"
        return self.select(of_type, query, kind, span_ms.start, span_ms.stop, count)

    def drop_dated(self, kind: Kind, before_ms: int, count: int) -> int:
        """Delete up to `count` values from before a date. Returns how many there were."""
        oldest = "SELECT at_ms FROM dated WHERE kind = ? AND at_ms < ? LIMIT ?"
        return self.change(f"DELETE FROM dated WHERE kind = ? AND at_ms IN ({oldest})", kind, kind, before_ms, count)

    def add_sample(self, sample: LoadSample) -> None:
        self._samples.append(sample)

    def samples(self, before: int, count: int) -> list[tuple[int, LoadSample]]:
        """Samples of the load with their numbers, newest first."""
        self._write()
        query = "SELECT number, json FROM load WHERE number < ? ORDER BY number DESC LIMIT ?"
        return self.select(LoadSample, query, before, count)

    def select(self, of_type: type[Value], query: str, *arguments: object) -> list[tuple[Any, Value]]:
        """Run a query whose rows are a key and some JSON."""
        with self._explained():
            return [(key, msgspec.json.decode(text, type=of_type)) for key, text in self._db.execute(query, arguments)]

    def change(self, statement: str, *arguments: object) -> int:
        """Run a statement as an urgent change. Returns the number of rows that it touched."""
        with self._explained():
            self._urgent = True
            return self._db.execute(statement, arguments).rowcount

    def scrub(self) -> None:
        """Commit, and empty the write-ahead log, which still holds what has been deleted."""
        self._write()
        with self._explained():
            self._db.execute("PRAGMA busy_timeout = 0")  # a backup may be reading, and no grant must wait for it
            self._db.execute("PRAGMA wal_checkpoint(TRUNCATE)")
            self._db.execute("PRAGMA busy_timeout = 2000")

    def commit(self, now_ms: int) -> None:
        if self._urgent or self._committed_ms is None or not 0 <= now_ms - self._committed_ms < LAZY_COMMIT_MS:
            self._committed_ms = now_ms
            self._write()

    def forget_uncommitted(self) -> None:
        """Discard the changes that are not yet written, as a crash would."""
        self._changes, self._dated, self._samples, self._urgent = {}, {}, [], False
        self._db.rollback()

    def close(self) -> None:
        self._db.close()

    def _write(self) -> None:
        if not (self._changes or self._dated or self._samples or self._db.in_transaction):
            return
        with self._explained(), self._db as db:
            changes = self._changes.items()
            if deleted := [key for key, value in changes if value is None]:
                db.executemany("DELETE FROM state WHERE kind = ? AND key = ?", deleted)
            db.executemany(
                "REPLACE INTO state VALUES (?, ?, ?)",
                [(*key, encode(v).decode()) for key, v in changes if v is not None],
            )
            if dated := [(*key, encode(value).decode()) for key, value in self._dated.items()]:
                db.executemany("REPLACE INTO dated VALUES (?, ?, ?)", dated)
            for sample in self._samples:
                number = db.execute("INSERT INTO load (json) VALUES (?)", (encode(sample).decode(),)).lastrowid or 0
                db.execute("DELETE FROM load WHERE number <= ?", (number - MAX_LOAD_SAMPLES,))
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
