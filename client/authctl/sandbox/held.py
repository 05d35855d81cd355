"""The settings files that a tool changed, which wait for `authctl accept`. One record a file."""

import contextlib
import json
import os
from typing import NamedTuple

from authctl.common import files, places
from authctl.errors import AuthctlError
from authctl.sandbox import nofollow, secrets
from authctl.sandbox.nofollow import File
from authctl.sandbox.view import is_within

_VERSION = 1


class Change(NamedTuple):
    path: str
    file: File | None  # None deletes. It lacks the secrets that the tool was not shown
    base: str  # the digest of the host's file when the tool changed its copy
    is_scrubbed: bool = False

    def current(self) -> File | None:
        with contextlib.suppress(OSError), nofollow.opened(os.path.dirname(self.path)) as folder:
            return nofollow.get(folder, os.path.basename(self.path))
        return None

    def apply(self) -> None:
        file, current = self.file, self.current()
        if file and current and self.is_scrubbed:
            file = file._replace(content=secrets.restored(file.content, current.content))
        folder, name = os.path.split(self.path)
        if os.path.realpath(folder) != folder:
            raise AuthctlError("sandbox", f"{folder} is now behind a link. Remove that first")
        try:
            os.makedirs(folder, exist_ok=True)
            with nofollow.opened(folder) as opened:
                nofollow.put(opened, name, file)
        except OSError as error:
            message = f"cannot write {self.path} ({error.strerror}), so it is still held"
            raise AuthctlError("not_saved", message) from None
        drop(self.path)


def digest(file: File | None) -> str:
    import hashlib  # slow to load

    return hashlib.sha256(file.content).hexdigest() if file else ""


def keep(change: Change) -> None:
    places.ensure_private(_folder())
    file = change.file and {
        "content": change.file.content.decode("latin-1"),
        "mode": change.file.mode,
    }
    record = {"version": _VERSION, **change._asdict(), "file": file}
    files.write(_record(change.path), json.dumps(record).encode(), 0o600)


def drop(path: str) -> None:
    with contextlib.suppress(FileNotFoundError):
        os.unlink(_record(path))


def under(*folders: str) -> list[Change]:
    changes = []
    for name in os.listdir(_folder()) if os.path.isdir(_folder()) else ():
        record = secrets.as_json(os.fsencode(files.read(f"{_folder()}/{name}", -1)))
        if not record or name.startswith("."):  # one that is being written
            continue
        if record.pop("version") > _VERSION:
            message = f"a newer authctl wrote {_folder()}/{name}. Upgrade this one"
            raise AuthctlError("sandbox", message)
        if any(is_within(record["path"], folder) for folder in folders):
            if file := record["file"]:
                record["file"] = File(file["content"].encode("latin-1"), file["mode"])
            changes.append(Change(**record))
    return sorted(changes, key=lambda change: change.path)


def _folder() -> str:
    return os.path.join(places.state_dir(), "held")


def _record(path: str) -> str:
    return f"{_folder()}/{digest(File(os.fsencode(path)))}.json"
