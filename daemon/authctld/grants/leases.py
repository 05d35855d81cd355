"""Grants that end with a process.

Each is a file, named by the token's hash, which that process keeps locked. The kernel drops the
lock however the process dies. So a lease outlives the daemon, and needs no open store. For a
process that cannot lock a file, the lease names its pid and start time instead.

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
from authctl.errors import DOCTOR, AuthctlError
from authctld.base.peer import Peer, Process, describe, is_running
from authctld.grants.grant import Grant

_TIME_TO_LOCK = 60.0  # seconds that a client has to lock its new file
_SWEEP_EVERY = 5.0
# `struct flock`, and the positions of l_type and l_pid in it.
_FLOCK, _TYPE, _PID = ("qqihh", 3, 2) if sys.platform == "darwin" else ("hhqqi4x", 0, 4)


class Leases:
    def __init__(self, folder: Path) -> None:
        self._folder = str(folder)
        self._known: dict[str, Grant] = {}
        self._unlocked: dict[str, float] = {}  # since when each file has been seen without a lock
        self._runs: dict[tuple[int, float], str] = {}  # the key, by the pid and start of each `run`
        self._revoked: set[str] = set()  # runs that are still there
        self._swept_at = time.monotonic()
        for key, grant in self.live().items():
            if grant.wraps or grant.pid:
                self._note_run(key, describe(self.holder(key) or 0))

    def add(self, grant: Grant, holder: Process) -> str:
        """Return the file to lock."""
        places.ensure_private(self._folder)
        if time.monotonic() - self._swept_at > _SWEEP_EVERY:
            self.live()
        self._write(grant, os.O_CREAT | os.O_EXCL)
        if grant.wraps:
            self._note_run(grant.key, holder)
        return self._path(grant.key)

    def change(self, grant: Grant) -> None:
        self._write(grant, os.O_APPEND)

    def find(self, key: str) -> Grant | None:
        return None if self.holder(key) is None else self._read(key)

    def run_around(self, peer: Peer) -> str | None:
        """Return the key of the nearest `run` above a process, even if it has been revoked."""
        for process in peer.ancestors.items() if self._runs else ():
            if (key := self._runs.get(process)) and (key in self._revoked or self.find(key)):
                return key
        return None

    def any_owned(self) -> bool:
        """Say whether a lease without a lock is alive. Those use the fixed port."""
        return any(grant.owner and self.find(key) for key, grant in list(self._known.items()))

    def holder(self, key: str) -> int | None:
        """Return the pid that holds it now, 0 if that is in another pid namespace, or None."""
        if (grant := self._read(key)) and grant.owner:
            return grant.owner[0] if is_running(Process(*grant.owner)) else None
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

    def files(self) -> list[str]:
        """Return the key of each lease that has a file, alive or not."""
        return os.listdir(self._folder) if os.path.isdir(self._folder) else []

    def live(self) -> dict[str, Grant]:
        """Return the leases by hash, and delete the files that dead processes have left."""
        found, unlocked, now = {}, dict[str, float](), time.monotonic()
        for key in self.files():
            with contextlib.suppress(OSError, AuthctlError):
                if grant := self.find(key):
                    found[key] = grant
                elif now - unlocked.setdefault(key, self._unlocked.get(key, now)) > _TIME_TO_LOCK:
                    self._end(key)
        self._known = {k: g for k, g in self._known.items() if k in found or k in unlocked}
        self._unlocked, self._swept_at = unlocked, now
        self._runs = {
            process: key
            for process, key in self._runs.items()
            if key in self._known or (key in self._revoked and is_running(Process(*process)))
        }
        self._revoked &= set(self._runs.values())
        return found

    def revoke(self, key: str) -> None:
        self._revoked.add(key)
        self._end(key)

    def end_owned(self) -> None:
        for key in [key for key, grant in self._known.items() if grant.owner]:
            self._end(key)

    def _end(self, key: str) -> None:
        self._known.pop(key, None)
        with contextlib.suppress(FileNotFoundError):
            os.unlink(self._path(key))

    def _note_run(self, key: str, process: Process) -> None:
        if process.pid and process.started is not None:
            self._runs[process.pid, process.started] = key

    def _read(self, key: str) -> Grant | None:
        if key not in self._known:
            with contextlib.suppress(FileNotFoundError):
                for line in reversed(Path(self._path(key)).read_bytes().splitlines()):
                    with contextlib.suppress(ValueError):  # a full disk may have cut it short
                        self._remember(Grant.from_record(json.loads(line), key))
                        break
        return self._known.get(key)

    def _write(self, grant: Grant, flags: int) -> None:
        try:
            with open(os.open(self._path(grant.key), os.O_WRONLY | flags, 0o600), "w") as file:
                file.write(("\n" if flags & os.O_APPEND else "") + json.dumps(grant.to_record()))
        except OSError as error:
            message = f"cannot write in {self._folder} ({error.strerror})"
            raise AuthctlError("not_saved", message, DOCTOR) from None
        self._remember(grant)

    def _remember(self, grant: Grant) -> None:
        grant.billing.lease = self._path(grant.key)
        self._known[grant.key] = grant

    def _path(self, key: str) -> str:
        return f"{self._folder}/{key}"
