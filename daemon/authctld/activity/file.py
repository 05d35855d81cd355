"""The activity log's SQLite file. Everything here blocks."""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from authctld.base.clock import Moment
from authctld.base.sqlite import Format

if TYPE_CHECKING:
    from sqlite3 import Connection

_MICRO = 1_000_000
_DAY = 86400
# Ids only grow, and none is below its row's time in microseconds. So they index time too.
_SCHEMA = """
    PRAGMA auto_vacuum = FULL;  -- so that the file shrinks with its rows
    BEGIN;
    CREATE TABLE rows (id INTEGER PRIMARY KEY, time REAL NOT NULL, first_time REAL NOT NULL,
        count INTEGER NOT NULL, event TEXT NOT NULL, profile TEXT, fields TEXT NOT NULL);
    CREATE INDEX by_profile ON rows (profile);
    CREATE INDEX by_event ON rows (event);
    CREATE TABLE notes (name TEXT PRIMARY KEY, value TEXT NOT NULL);
    COMMIT"""
FORMAT = Format("log_unavailable", 1, _SCHEMA, {})

# time, first_time, count, event, profile, and the other fields as JSON
Values = tuple[float, float, int, str, str | None, str]


class Query(NamedTuple):
    since: float = 0.0
    profile: str | None = None
    event: str | None = None
    after: int = 0  # an id
    last: int | None = None  # only so many, from the end


def write(
    path: Path,
    rows: Sequence[Values],
    replaced: Sequence[tuple[int, float]],
    notes: dict[str, str],
    max_bytes: float,
) -> list[int]:
    """Add `rows` and return their ids. `replaced` has the id and first_time of rows to delete."""
    with FORMAT.open(path, "write") as db:
        db.execute("BEGIN IMMEDIATE")
        (newest,) = db.execute("SELECT coalesce(max(id), 0) FROM rows").fetchone()
        ids = [newest := max(newest + 1, int(row[0] * _MICRO)) for row in rows]
        db.executemany("DELETE FROM rows WHERE id = ? AND first_time = ?", replaced)
        # Few statements, since each one makes the event loop give up the interpreter's lock.
        for at in range(0, len(rows), 128):
            numbered = list(zip(ids[at : at + 128], rows[at : at + 128], strict=True))
            marks = ",".join(["(?,?,?,?,?,?,?)"] * len(numbered))
            values = [value for number, row in numbered for value in (number, *row)]
            db.execute(f"INSERT INTO rows VALUES {marks}", values)
        db.executemany("INSERT OR REPLACE INTO notes VALUES (?, ?)", notes.items())
        _shrink(db, max_bytes)
        db.execute("COMMIT")
    return ids


def _shrink(db: "Connection", max_bytes: float) -> None:
    """Drop the oldest rows of the commonest event, so that requests do not push out reveals."""
    size = "SELECT (page_count - freelist_count) * page_size"
    size += " FROM pragma_page_count, pragma_freelist_count, pragma_page_size"
    while db.execute(size).fetchone()[0] > max_bytes:
        counts = db.execute("SELECT count(*), event FROM rows GROUP BY event").fetchall()
        if not counts:
            return
        count, commonest = max(counts)
        oldest = "SELECT id FROM rows WHERE event = ? ORDER BY id LIMIT ?"
        db.execute(f"DELETE FROM rows WHERE id IN ({oldest})", (commonest, count // 20 + 1))


def expire(path: Path, now: Moment, max_days: float) -> None:
    """Delete the rows that are surely older than `max_days`."""
    with FORMAT.open(path, "write") as db:
        oldest = _sure_time(db, now) - max_days * _DAY
        # A row that follows a recent one is recent too: the clock was behind when it was dated.
        recent = "SELECT id FROM rows WHERE time BETWEEN ?1 AND ?2 ORDER BY id LIMIT 1"
        delete = f"DELETE FROM rows WHERE time < ?1 AND id < coalesce(({recent}), 1e19)"
        db.execute(delete, (oldest, now.wall))


def _sure_time(db: "Connection", now: Moment) -> float:
    """Return a time that has surely come, even if the wall clock has jumped ahead.

    It moves with the steady clock. Once in a day of uptime it is set to the lowest reading of the
    wall clock over that day, which is how it learns of time that the machine was off.
    """
    if note := db.execute("SELECT value FROM notes WHERE name = 'clock'").fetchone():
        sure, lowest, watched, steady = json.loads(note[0])
    else:
        (sure,) = db.execute("SELECT coalesce(max(time), ?) FROM rows", (now.wall,)).fetchone()
        lowest, watched, steady = now.wall, 0.0, now.steady
    passed = max(now.steady - steady, 0)  # the steady clock starts again at a reboot
    sure, lowest, watched = sure + passed, min(lowest + passed, now.wall), watched + passed
    if watched >= _DAY:
        sure, lowest, watched = lowest, now.wall, 0.0
    state = json.dumps([sure, lowest, watched, now.steady])
    db.execute("INSERT OR REPLACE INTO notes VALUES ('clock', ?)", (state,))
    return float(min(sure, now.wall))


def read(path: Path, query: Query, limit: int) -> list[Any]:
    """Return each row's id and Values, oldest first."""
    only = {"profile": query.profile, "event": query.event}
    only = {column: value for column, value in only.items() if value is not None}
    where = " AND ".join(["id > ?", "time >= ?", *(f"{column} = ?" for column in only)])
    values = [max(query.after, int(query.since * _MICRO) - 1), query.since, *only.values()]
    if query.last is not None:
        earlier = f"SELECT id FROM rows WHERE {where} ORDER BY id DESC LIMIT 1 OFFSET ?"
        for (after,) in FORMAT.select(path, earlier, (*values, query.last)):
            values[0] = after
    select = f"SELECT * FROM rows WHERE {where} ORDER BY id LIMIT ?"
    return FORMAT.select(path, select, (*values, limit))
