"""The activity log's SQLite file. Everything here blocks.

Each call opens the file anew, so one that was moved away or deleted is noticed.
"""

import contextlib
import os
import shlex
import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from authctl.errors import AuthctlError

if TYPE_CHECKING:
    from sqlite3 import Connection

VERSION = 1
_MICRO = 1_000_000
_SCHEMA = (
    # Ids only grow, and none is below its row's time in microseconds. So they index time too.
    """CREATE TABLE rows (id INTEGER PRIMARY KEY, time REAL NOT NULL, first_time REAL NOT NULL,
        count INTEGER NOT NULL, event TEXT NOT NULL, profile TEXT, fields TEXT NOT NULL)""",
    "CREATE INDEX by_profile ON rows (profile)",
    "CREATE INDEX by_event ON rows (event)",
    "CREATE TABLE notes (name TEXT PRIMARY KEY, value TEXT NOT NULL)",
    f"PRAGMA user_version = {VERSION}",
)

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
    expired: float | None,
) -> list[int]:
    """All of it or none. Returns the rows' ids.

    `replaced` has the id and first_time of rows to delete. So are those from before `expired`.
    """
    with _opened(path, "write") as db:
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
        if expired is not None:
            # After the clock has been set back, the ids that lie ahead say nothing about age.
            bound = newest if newest > time.time() * _MICRO else int(expired * _MICRO)
            db.execute("DELETE FROM rows WHERE id <= ? AND time < ?", (bound, expired))
        _shrink(db, max_bytes)
        db.execute("COMMIT")
    return ids


def _shrink(db: "Connection", max_bytes: float) -> None:
    """Drop the oldest rows. A busy tool's requests must not push out the record of reveals."""
    size = "SELECT (page_count - freelist_count) * page_size"
    size += " FROM pragma_page_count, pragma_freelist_count, pragma_page_size"
    while db.execute(size).fetchone()[0] > max_bytes:
        counts = db.execute("SELECT count(*), event FROM rows GROUP BY event").fetchall()
        if not counts:
            return
        count, commonest = max(counts)
        oldest = "SELECT id FROM rows WHERE event = ? ORDER BY id LIMIT ?"
        db.execute(f"DELETE FROM rows WHERE id IN ({oldest})", (commonest, count // 20 + 1))


def read(path: Path, query: Query, limit: int) -> list[Any]:
    """Each row's id and Values, oldest first."""
    if not os.path.lexists(path):
        return []
    only = {"profile": query.profile, "event": query.event}
    only = {column: value for column, value in only.items() if value is not None}
    where = " AND ".join(["id > ?", "time >= ?", *(f"{column} = ?" for column in only)])
    after = max(query.after, int(query.since * _MICRO) - 1)
    with _opened(path, "read") as db:
        if query.last is not None:
            earlier = f"SELECT id FROM rows WHERE {where} ORDER BY id DESC LIMIT 1 OFFSET ?"
            found = db.execute(earlier, (after, query.since, *only.values(), query.last)).fetchone()
            after = found[0] if found else after
        select = f"SELECT * FROM rows WHERE {where} ORDER BY id LIMIT ?"
        return db.execute(select, (after, query.since, *only.values(), limit)).fetchall()


def read_notes(path: Path) -> dict[str, str]:
    with _opened(path, "read") as db:
        return dict(db.execute("SELECT name, value FROM notes"))


@contextlib.contextmanager
def _opened(path: Path, doing: str) -> Iterator["Connection"]:
    import sqlite3  # it can wait until the first client has its answer

    aside = shlex.join(["mv", str(path), f"{path}.damaged"])
    try:
        if not os.path.lexists(path):
            Path(f"{path}-journal").unlink(missing_ok=True)  # or it would be applied to a new file
            os.close(os.open(path, os.O_CREAT | os.O_WRONLY, 0o600))
        with contextlib.closing(sqlite3.connect(path, timeout=1, isolation_level=None)) as db:
            (version,) = db.execute("PRAGMA user_version").fetchone()
            if version > VERSION:
                message = f"{path} is from a newer authctl (format {version}); it is left untouched"
                raise AuthctlError("newer_format", message, "pip install --upgrade authctl")
            if version < 1:
                if db.execute("SELECT 1 FROM sqlite_master").fetchone():
                    raise AuthctlError("log_unavailable", f"{path} is not an activity log", aside)
                db.execute("PRAGMA auto_vacuum = FULL")  # so that the file shrinks with its rows
                db.executescript(f"BEGIN; {'; '.join(_SCHEMA)}; COMMIT")
            yield db
    except (sqlite3.Error, OSError) as error:
        is_damaged = getattr(error, "sqlite_errorname", "") in ("SQLITE_CORRUPT", "SQLITE_NOTADB")
        message = f"cannot {doing} {path} ({getattr(error, 'strerror', error)})"
        fix = aside if is_damaged else "authctl doctor"
        raise AuthctlError("log_unavailable", message, fix) from None
