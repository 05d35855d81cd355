"""The clones that are kept, because each holds the only copy of some of a tool's work."""

import contextlib
import fcntl
import filecmp
import json
import os
import shutil
import tempfile
from collections.abc import Iterable

from authctl.common import files, places
from authctl.sandbox import nofollow, secrets, work
from authctl.sandbox.view import children, is_within, real_path

_VERSION = 1


def claim(run: str) -> None:
    """Mark a run's folder as in use, until this process and its forks have ended."""
    with contextlib.suppress(OSError):  # without locks, no folder is ever taken for abandoned
        fcntl.flock(os.open(run, os.O_RDONLY), fcntl.LOCK_EX)


def keep(clone: str) -> str:
    """Move the clone out of its run's folder, and return where it is now."""
    with contextlib.suppress(OSError):
        # A standalone run's own folder is about to be removed.
        folder = tempfile.mkdtemp(prefix="authctl-work-") if places.is_standalone() else _folder()
        os.makedirs(folder, exist_ok=True)
        return shutil.move(clone, f"{folder}/{os.path.basename(os.path.dirname(clone))}")
    return clone


def note(clone: str, project: str, names: Iterable[str]) -> None:
    """Record that a clone is kept for these files alone."""
    with contextlib.suppress(OSError), open(f"{clone}.json", "w") as file:
        json.dump({"version": _VERSION, "project": project, "files": list(names)}, file)


def tidy() -> list[str]:
    """Keep the clones that a crash has left, remove the spare ones, and return the rest."""
    for run in children(f"{os.path.dirname(_folder())}/runs"):
        if os.path.isdir(clone := f"{run}/clone"):
            with contextlib.suppress(OSError), nofollow.closing(os.open(run, os.O_RDONLY)) as lock:
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
                if keep(clone) != clone:
                    shutil.rmtree(run)
    for record in (path for path in children(_folder()) if path.endswith(".json")):
        with contextlib.suppress(OSError):  # then it stays
            if _is_spare(clone := record.removesuffix(".json"), record):
                shutil.rmtree(clone, ignore_errors=True)
                os.unlink(record)
    return sorted(filter(os.path.isdir, children(_folder())))


def _is_spare(clone: str, path: str) -> bool:
    """Whether each file that it was kept for is moved out or copied, and none has changed."""
    record = secrets.as_json(os.fsencode(files.read(path, -1))) or {}
    if record.get("version") != _VERSION:
        return False
    for name in (name for name in record["files"] if os.path.lexists(f"{clone}/{name}")):
        copy = real_path(f"{record['project']}/{name}")
        if is_within(copy, real_path(clone)) or not filecmp.cmp(f"{clone}/{name}", copy, False):
            return False
    stamps = (work.stamp(f"{top}/{name}") for top, _, names in os.walk(clone) for name in names)
    return max(stamps, default=0) <= work.stamp(path)


def _folder() -> str:
    return f"{places.state_dir()}/sandboxes/kept"
