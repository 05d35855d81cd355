"""What is written down before a request leaves, and until the database has it.

An append takes microseconds and survives a kill, where a commit takes milliseconds. The database
notes how much of each file it has taken in, so that no line counts twice. The lines are part of
the database's format, and share its version.
"""

import contextlib
import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from msgspec.json import encode

from authctl.errors import DOCTOR, AuthctlError


class Journal:
    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self.sizes: dict[str, int] = {}  # of the files whose lines are in memory or on record
        self._open: tuple[str, int] | None = None  # a name and a descriptor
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
            name, descriptor = self._open or self._create()
            while line:
                written = os.write(descriptor, line)
                self.sizes[name] += written
                line = line[written:]
        except OSError as error:
            raise self._problem("write", error) from None

    def touch(self) -> None:
        """Give a sign of life. This works on a full disk too."""
        with contextlib.suppress(OSError):
            os.utime(self._folder)

    def trim(self, taken: Mapping[str, int]) -> None:
        """Delete the files that the database has taken in whole, and start a new one."""
        if self._open:
            with contextlib.suppress(OSError):
                os.close(self._open[1])
            self._open = None
        for name, size in taken.items():
            if self.sizes[name] == size:
                with contextlib.suppress(OSError):  # it stays in `sizes`, and is tried again
                    (self._folder / name).unlink(missing_ok=True)
                    del self.sizes[name]

    def left_over(self, taken: Mapping[str, int]) -> list[Any]:
        """Return the earlier daemons' records that lie past `taken`. It blocks."""
        records, sizes = [], {}
        try:
            for name in sorted(os.listdir(self._folder) if self._folder.is_dir() else ()):
                if not name.startswith(self._tag):
                    sizes[name] = len(data := (self._folder / name).read_bytes())
                    for line in data[taken.get(name, 0) :].split(b"\n"):
                        with contextlib.suppress(ValueError):
                            records.append(json.loads(line))
        except OSError as error:
            raise self._problem("read", error) from None
        self.sizes.update(sizes)
        return records

    def _create(self) -> tuple[str, int]:
        self._folder.mkdir(0o700, exist_ok=True)
        name = self.new_name()
        descriptor = os.open(self._folder / name, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600)
        self._open, self.sizes[name] = (name, descriptor), 0
        return self._open

    def _problem(self, doing: str, error: OSError) -> AuthctlError:
        message = f"cannot {doing} {self._folder} ({error.strerror})"
        return AuthctlError("usage_unavailable", message, DOCTOR)
