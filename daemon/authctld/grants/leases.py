"""Grants that end with a process.

Each is a file, named by the token's hash, which that process keeps locked. The kernel drops the
lock however the process dies. So a lease outlives the daemon, and needs no open store.

A change is appended as one more line of JSON, because a new file would not have the lock.
"""

import contextlib
import fcntl
import json
import os
import struct
import sys
import time
from pathlib import Path

from authctl.common import places
from authctl.errors import AuthctlError
from authctld.grants.grant import Grant

_TIME_TO_LOCK = 60.0  # seconds that a client has to lock its new file
# `struct flock`, and the positions of l_type and l_pid in it.
_FLOCK, _TYPE, _PID = ("qqihh", 3, 2) if sys.platform == "darwin" else ("hhqqi4x", 0, 4)


class Leases:
    def __init__(self, folder: Path) -> None:
        self._folder = str(folder)
        self._known: dict[str, Grant] = {}
        self._unlocked: dict[str, float] = {}  # since when each file has been seen without a lock

    def add(self, key: str, grant: Grant) -> str:
        """Returns the file to lock."""
        places.ensure_private(self._folder)
        self.live()
        self._write(key, grant, os.O_CREAT | os.O_EXCL)
        return self._path(key)

    def change(self, key: str, grant: Grant) -> None:
        self._write(key, grant, os.O_APPEND)

    def find(self, key: str) -> Grant | None:
        if self.holder(key) is None:
            return None
        if key not in self._known:
            with contextlib.suppress(FileNotFoundError):
                for line in reversed(Path(self._path(key)).read_bytes().splitlines()):
                    with contextlib.suppress(ValueError):  # a full disk may have cut it short
                        self._known[key] = Grant.from_record(json.loads(line))
                        break
        return self._known.get(key)

    def holder(self, key: str) -> int | None:
        """The pid that holds the lock now, 0 if it is in another pid namespace, or None."""
        try:
            file = os.open(self._path(key), os.O_RDONLY)
        except FileNotFoundError:
            return None
        try:
            question = [fcntl.F_RDLCK if index == _TYPE else 0 for index in range(5)]
            answer = fcntl.fcntl(file, fcntl.F_GETLK, struct.pack(_FLOCK, *question))
        finally:
            os.close(file)
        lock = struct.unpack(_FLOCK, answer)
        return None if lock[_TYPE] == fcntl.F_UNLCK else max(int(lock[_PID]), 0)

    def live(self) -> dict[str, Grant]:
        """Return the leases by hash, and delete the files that dead processes have left."""
        found, unlocked, now = {}, dict[str, float](), time.monotonic()
        for key in os.listdir(self._folder) if os.path.isdir(self._folder) else ():
            with contextlib.suppress(OSError, AuthctlError):
                if grant := self.find(key):
                    found[key] = grant
                elif now - unlocked.setdefault(key, self._unlocked.get(key, now)) > _TIME_TO_LOCK:
                    self.end(key)
        self._known, self._unlocked = dict(found), unlocked
        return found

    def end(self, key: str) -> None:
        with contextlib.suppress(FileNotFoundError):
            os.unlink(self._path(key))

    def _write(self, key: str, grant: Grant, flags: int) -> None:
        try:
            with open(os.open(self._path(key), os.O_WRONLY | flags, 0o600), "w") as file:
                file.write(("\n" if flags & os.O_APPEND else "") + json.dumps(grant.to_record()))
        except OSError as error:
            message = f"cannot write in {self._folder} ({error.strerror})"
            raise AuthctlError("not_saved", message, "authctl doctor") from None
        self._known[key] = grant

    def _path(self, key: str) -> str:
        return f"{self._folder}/{key}"
