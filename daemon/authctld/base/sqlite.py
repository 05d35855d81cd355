"""Opens the daemon's SQLite files, and turns their failures into errors that name a fix.

Each use opens the file anew, so one that was moved away, deleted or repaired is noticed.
"""

import contextlib
import os
import shlex
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

import trio

from authctl.common.codes import Code
from authctl.errors import DOCTOR, AuthctlError
from authctld.base.files import too_new
from authctld.base.log import log_crash

if TYPE_CHECKING:
    from sqlite3 import Connection

T = TypeVar("T")
_BUSY_SECONDS = 2.0


class Format(NamedTuple):
    """One kind of SQLite file. Its methods block, and raise only AuthctlError."""

    code: Code
    version: int
    schema: str  # the script that fills a new file
    migrations: Mapping[int, Sequence[str]]  # from each older version to this one

    @contextlib.contextmanager
    def open(self, path: Path, doing: str) -> Iterator["Connection"]:
        """Connect to the file, after creating or migrating it. A newer one is left untouched."""
        import sqlite3  # it can wait until the first client has its answer

        try:
            if not os.path.lexists(path) or (path.is_file() and not path.stat().st_size):
                self._create(path)
            # The pages of a report are read one at a time, each by whichever thread is free.
            connection = sqlite3.connect(
                path, timeout=_BUSY_SECONDS, isolation_level=None, check_same_thread=False
            )
            with contextlib.closing(connection) as db:
                if (version := _version(db)) > self.version:
                    raise too_new(str(path))
                if version in self.migrations:
                    self._migrate(db)
                elif version != self.version:
                    raise self.damaged(path, f"{path} is not a database of authctl's")
                yield db
        except (sqlite3.Error, OSError) as error:
            message = f"cannot {doing} {path} ({getattr(error, 'strerror', error)})"
            if getattr(error, "sqlite_errorname", "") in ("SQLITE_CORRUPT", "SQLITE_NOTADB"):
                raise self.damaged(path, message) from None
            raise AuthctlError(self.code, message, DOCTOR) from None

    def select(self, path: Path, query: str, values: Sequence[object] = ()) -> list[Any]:
        """Return the query's rows, or none if there is no file."""
        if not os.path.lexists(path):
            return []
        with self.open(path, "read") as db:
            return db.execute(query, values).fetchall()

    def damaged(self, path: Path, why: str) -> AuthctlError:
        message = f"{why}. Restore it from a backup, or move it away to start again from zero"
        return AuthctlError(self.code, message, shlex.join(["mv", str(path), f"{path}.damaged"]))

    def _create(self, path: Path) -> None:
        """Build the file under another name, so that one with no tables is always a damaged one."""
        import sqlite3

        new = Path(f"{path}.new")
        # SQLite would apply the journal of a deleted database to this one.
        for name in (new, f"{new}-journal", f"{path}-wal", f"{path}-shm", f"{path}-journal"):
            Path(name).unlink(missing_ok=True)
        new.touch(0o600)
        with contextlib.closing(sqlite3.connect(new)) as db:
            db.executescript(f"{self.schema}; PRAGMA user_version = {self.version}")
        new.rename(path)

    def _migrate(self, db: "Connection") -> None:
        """Use one transaction, so that an interruption leaves the old format whole."""
        db.execute("BEGIN IMMEDIATE")
        for statement in self.migrations.get(_version(db), ()):  # another thread may have done it
            db.execute(statement)
        db.execute(f"PRAGMA user_version = {self.version}")
        db.execute("COMMIT")


async def in_thread(job: Callable[..., T], path: Path, *arguments: object) -> T:
    """Run `job` on the file. A bug in it becomes an AuthctlError, and does not end the daemon."""
    try:
        return await trio.to_thread.run_sync(job, path, *arguments)
    except AuthctlError:
        raise
    except Exception as error:
        log_crash(f"using {path.name}", error)
        raise AuthctlError("internal", f"cannot use {path}", DOCTOR) from None


def _version(db: "Connection") -> int:
    return int(db.execute("PRAGMA user_version").fetchone()[0])
