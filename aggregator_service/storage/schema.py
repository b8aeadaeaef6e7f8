"""A store's tables, and the steps that bring an older store up to date. Each step is all or nothing."""

import sqlite3

from aggregator_service.protocol.accounts import card_of

_STEPS = (
    """
    CREATE TABLE state (kind TEXT, key TEXT, json TEXT NOT NULL, PRIMARY KEY (kind, key)) WITHOUT ROWID;
    CREATE TABLE finished (number INTEGER PRIMARY KEY, json TEXT NOT NULL);
    CREATE TABLE load (number INTEGER PRIMARY KEY, json TEXT NOT NULL);
    """,
    """
    CREATE TABLE dated (kind TEXT, at_ms INTEGER, json TEXT NOT NULL, PRIMARY KEY (kind, at_ms)) WITHOUT ROWID;
    ALTER TABLE finished ADD COLUMN ended_s REAL;
    ALTER TABLE finished ADD COLUMN card TEXT;
    ALTER TABLE finished ADD COLUMN device TEXT;
    ALTER TABLE finished ADD COLUMN request TEXT;
    UPDATE finished SET
        ended_s = json_extract(json, '$.ended_s'),
        card = card_of(coalesce(json_extract(json, '$.tag'), '')),
        device = json_extract(json, '$.device'),
        request = json_extract(json, '$.request');
    CREATE INDEX finished_by_end ON finished (ended_s);
    CREATE INDEX finished_by_card ON finished (card, ended_s);
    CREATE INDEX finished_by_request ON finished (device, request);
    """,
)
SCHEMA_VERSION = len(_STEPS)


def migrate(db: sqlite3.Connection, version: int) -> None:
    db.create_function("card_of", 1, card_of, deterministic=True)
    for number, step in enumerate(_STEPS[version:], version + 1):
        with db:
            db.executescript(f"BEGIN; {step} PRAGMA user_version = {number};")
