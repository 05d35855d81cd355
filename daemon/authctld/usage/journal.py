"""What is written down before a request leaves, and until the database has it.

An append takes microseconds and survives a kill, where a commit takes milliseconds. The database
notes which files it has taken in, so that no line counts twice. The lines are part of
the database's format, and share its version.
"""

import contextlib
import json
import os
from collections.abc import Collection
from pathlib import Path
from typing import Any

from msgspec.json import encode

from authctl.errors import DOCTOR, AuthctlError


class Journal:
    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self.files: set[str] = set()  # whose lines are in memory or on record
        self._open: int | None = None
        self._tag, self._count = os.urandom(6).hex(), 0
        self.last_alive = 0.0  # when the daemon before this one last gave a sign of life
        with contextlib.suppress(OSError):
            self.last_alive = folder.stat().st_mtime

    def new_name(self) -> str:
        """Return a name that no daemon has used. One daemon's names sort in their order."""
        self._count += 1
        return f"{self._tag}-{self._count:012}"

    def append(self, record: object) -> None:
        """Raises AuthctlError if it was not written whole."""
        line = b"\n" + encode(record)  # first, so that a torn line spoils no other
        try:
            if self._open is None:
                self._folder.mkdir(0o700, exist_ok=True)
                flags, name = os.O_WRONLY | os.O_CREAT | os.O_EXCL, self.new_name()
                self._open = os.open(self._folder / name, flags, 0o600)
                self.files.add(name)
            while line:
                line = line[os.write(self._open, line) :]
        except OSError as error:
            raise self._problem("write", error) from None

    def touch(self) -> None:
        """Give a sign of life. This works on a full disk too."""
        with contextlib.suppress(OSError):
            os.utime(self._folder)

    def turn(self) -> list[str]:
        """Start a new file with the next line. Returns the names of those that are complete."""
        if self._open is not None:
            with contextlib.suppress(OSError):
                os.close(self._open)
            self._open = None
        return list(self.files)

    def delete(self, taken: Collection[str]) -> None:
        for name in taken:
            with contextlib.suppress(OSError):  # it stays in `files`, and is tried again
                (self._folder / name).unlink(missing_ok=True)
                self.files.remove(name)

    def left_over(self, taken: Collection[str]) -> list[Any]:
        """Return the earlier daemons' records, except those in the files `taken`. It blocks."""
        records = []
        try:
            names = os.listdir(self._folder) if self._folder.is_dir() else ()
            names = sorted(name for name in names if not name.startswith(self._tag))
            for name in (name for name in names if name not in taken):
                for line in (self._folder / name).read_bytes().split(b"\n"):
                    with contextlib.suppress(ValueError):
                        records.append(json.loads(line))
        except OSError as error:
            raise self._problem("read", error) from None
        self.files.update(names)
        return records

    def _problem(self, doing: str, error: OSError) -> AuthctlError:
        message = f"cannot {doing} {self._folder} ({error.strerror})"
        return AuthctlError("usage_unavailable", message, DOCTOR)
