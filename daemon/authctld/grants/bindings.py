"""Find a folder's binding, and notice when a bound folder has been renamed or moved."""

import contextlib
import fcntl
import os
import struct
import sys
from functools import lru_cache
from pathlib import Path

from authctl.errors import AuthctlError
from authctld.base import folders
from authctld.base.notes import Note
from authctld.base.watch import stamp_of
from authctld.config.file import ConfigFile
from authctld.grants.payer import Binding

_FS_IOC_GETVERSION = 0x80007601 | struct.calcsize("l") << 16
_MAX_KNOWN = 10_000


class Bindings:
    """Remembers which folder on disk each bound path has led to, also across restarts."""

    def __init__(self, config: ConfigFile, state: Path) -> None:
        self._config, self._note = config, Note(state / "bound-folders.json")
        self._known = self._note.get("folders", dict[str, str])  # bound paths, by their identity
        config.events.on("config", self._follow)
        self._follow()

    def find(self, cwd: str) -> Binding | None:
        if not (bound := self._config.current.folders):
            return None
        for folder, doubted in folders.deciding(cwd):
            if folder in bound:
                if self._known.get(_identity(folder) or "") != folder:
                    self._remember(folder)  # it has been made, or made again, since it was bound
                found: Binding | None = Binding(folder)
            else:
                found = self._was_bound(folder)
            if found:
                return Binding(found.folder, worktree=doubted) if doubted else found
        return None

    def _was_bound(self, folder: str) -> Binding | None:
        if (identity := _identity(folder)) and (old := self._known.get(identity)):
            # A link at the old path, or a second mount, leads to the very same folder.
            return Binding(old, None if _identity(old) == identity else folder)
        # A move to another disk makes a new folder, and only the name is left to go by.
        ending = f"/{os.path.basename(folder)}"
        for old in self._known.values():
            if old.endswith(ending) and not os.path.isdir(old):
                return Binding(old, folder)
        return None

    def _follow(self) -> None:
        if self._config.ever_good:
            self._remember(*self._config.current.folders)

    def _remember(self, *paths: str) -> None:
        bound = self._config.current.folders
        known = {key: path for key, path in self._known.items() if path in bound}
        known |= {identity: path for path in paths if (identity := _identity(path))}
        if known != self._known:
            self._known = dict(list(known.items())[-_MAX_KNOWN:])
            with contextlib.suppress(AuthctlError):  # it still holds until the daemon stops
                self._note.write({"folders": self._known} if known else None)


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
