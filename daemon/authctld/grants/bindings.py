"""Find the paths in the config that cover a folder, and notice when such a folder has moved."""

import contextlib
import fcntl
import os
import struct
import sys
from collections.abc import Callable, Iterator, Mapping
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

from authctl.errors import AuthctlError
from authctld.base import folders
from authctld.base.notes import Note
from authctld.base.watch import stamp_of
from authctld.config.file import ConfigFile
from authctld.config.schema import Config
from authctld.grants.payer import Binding

_FS_IOC_GETVERSION = 0x80007601 | struct.calcsize("l") << 16
_MAX_KNOWN = 10_000


class _Known(NamedTuple):
    path: str
    profile: str  # that the path had while this folder was there
    is_lost: bool = False  # with the whole config, so that nobody has chosen to drop it


class Bindings:
    """Remembers which folder on disk each path of a table has led to, also across restarts.

    `table` gives the paths of a config, each with its profile, or for projects with their tools.
    """

    def __init__(
        self, config: ConfigFile, note: Path, table: Callable[[Config], Mapping[str, str]]
    ) -> None:
        self._config, self._note, self._table = config, Note(note), table
        self._known = self._note.get("folders", dict[str, _Known])  # by identity
        config.events.on("config", self._follow)
        self._follow()

    def covering(self, cwd: str) -> Iterator[Binding]:
        """Yield each path that covers `cwd`, or may have before a move. The nearest is first."""
        if not ((bound := self._table(self._config.current)) or self._known):
            return
        if not cwd.startswith("/"):
            raise AuthctlError("bad_request", "the caller's folder must be an absolute path")
        for folder, worktree in folders.deciding(cwd):
            if found := self._at(folder, bound):
                yield found._replace(doubt="worktree", place=worktree) if worktree else found

    def forget(self, folder: str) -> None:
        """Drop what a folder was bound to before, since the user has said what holds there now."""
        self._remember(folder, forget=_identity(folder))

    def _at(self, folder: str, bound: Mapping[str, str]) -> Binding | None:
        old = self._known.get(identity := _identity(folder) or "")
        if folder in bound and not _came_from_elsewhere(old, folder, bound):
            if identity and old != (folder, bound[folder], False):
                self._remember(folder)  # it has been made, or made again, since it was bound
            return Binding(folder, bound[folder])
        if old is None:
            # A move to another disk makes a new folder, and only the name is left to go by.
            ending = f"/{os.path.basename(folder)}"
            for path, profile, is_lost in self._known.values():
                if path.endswith(ending) and not (is_lost or os.path.isdir(path)):
                    return Binding(path, profile, "name", folder)
            return None
        if not old.is_lost and _identity(old.path) == identity:  # a link there, or a second mount
            return Binding(old.path, old.profile)
        return Binding(old.path, old.profile, "lost" if old.is_lost else "moved", folder)

    def _follow(self) -> None:
        if self._config.ever_good:
            self._remember(*self._table(self._config.current))

    def _remember(self, *paths: str, forget: str | None = None) -> None:
        bound, is_gone = self._table(self._config.current), not self._config.texts[0].strip()
        known = {
            identity: each._replace(is_lost=each.path not in bound)
            for identity, each in self._known.items()
            if identity != forget and (each.path in bound or each.is_lost or is_gone)
        }
        for path in paths:
            identity = _identity(path) if path in bound else None
            if identity and not _came_from_elsewhere(known.get(identity), path, bound):
                known[identity] = _Known(path, bound[path])
        if known != self._known:
            self._known = dict(list(known.items())[-_MAX_KNOWN:])
            with contextlib.suppress(AuthctlError):  # it still holds until the daemon stops
                self._note.write({"folders": self._known} if known else None)


def _came_from_elsewhere(old: _Known | None, path: str, bound: Mapping[str, str]) -> bool:
    """Say whether the folder at a bound path had another profile before it was moved there."""
    if old is None or old.is_lost or old.profile == bound[path]:
        return False
    return _identity(old.path) != _identity(path)  # a second mount may have a binding of its own


def _identity(folder: str) -> str | None:
    """Return what a rename keeps. A deleted folder's inode is soon reused, so its age counts."""
    try:
        return _read_identity(folder, stamp_of(folder))
    except (OSError, ValueError):
        return None


@lru_cache(1024)
def _read_identity(folder: str, _stamp: object) -> str:
    opened = os.open(folder, os.O_RDONLY | os.O_DIRECTORY)
    try:
        facts = os.fstat(opened)
        age = getattr(facts, "st_birthtime", "")
        if sys.platform == "linux":
            with contextlib.suppress(OSError):  # not every file system counts generations
                age = fcntl.ioctl(opened, _FS_IOC_GETVERSION, bytes(8)).hex()
        return f"{facts.st_dev}:{facts.st_ino}:{age}"
    finally:
        os.close(opened)
