"""The settings files that a tool changed, which wait for `authctl accept`. One record a file."""

import contextlib
import json
import os
from typing import NamedTuple

from authctl.common import files, places
from authctl.errors import AuthctlError
from authctl.sandbox import git, nofollow, secrets
from authctl.sandbox.nofollow import File
from authctl.sandbox.view import is_within

_VERSION = 1


class Change(NamedTuple):
    path: str
    file: File | None  # None deletes. It lacks the secrets that the tool was not shown
    base: File | None  # what the tool was shown of the host's file
    is_scrubbed: bool = False
    is_unseen: bool = False  # whether `file` may be the host's own, with secrets that no tool saw

    def current(self) -> File | None:
        with contextlib.suppress(OSError), nofollow.opened(os.path.dirname(self.path)) as folder:
            return nofollow.get(folder, os.path.basename(self.path))
        return None

    def merged(self, own: git.Git) -> "Change":
        """Return the change with the user's later edits in it. A conflict is an error."""
        if (current := self.current()) == self.base:
            return self
        base, file = self.base or File(b""), self.file
        ours = current and current._replace(content=secrets.shown(self.path, current.content))
        if ours not in (self.base, file):
            content = None
            if ours and file and nofollow.LINK not in (ours.mode, base.mode, file.mode):
                is_config = git.is_config(self.path)
                content = own.merge(ours.content, base.content, file.content, by_key=is_config)
            if not ours or not file or content is None:
                message = f"you and the tool both changed {self.path}, so the change is still held"
                raise AuthctlError("sandbox", f"{message}. Make it by hand, then use --discard")
            file = File(content, ours.mode if file.mode == base.mode else file.mode)
        return Change(self.path, file, ours, ours != current, self.is_unseen)

    def whole(self) -> File | None:
        """Return what `apply` writes. The user's secrets are in it, with whatever holds them."""
        if self.file and self.is_scrubbed and (current := self.current()):
            return self.file._replace(content=secrets.restored(self.file.content, current.content))
        return self.file

    def apply(self) -> None:
        file, (folder, name) = self.whole(), os.path.split(self.path)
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


def keep(change: Change) -> None:
    places.ensure_private(_folder())
    record = {"version": _VERSION, **change._asdict()}
    for key, file in (("file", change.file), ("base", change.base)):
        record[key] = file and {"content": file.content.decode("latin-1"), "mode": file.mode}
    files.write(record_of(change.path), json.dumps(record).encode(), 0o600)


def drop(path: str) -> None:
    with contextlib.suppress(FileNotFoundError):
        os.unlink(record_of(path))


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
            for key in ("file", "base"):
                if file := record[key]:
                    record[key] = File(file["content"].encode("latin-1"), file["mode"])
            changes.append(Change(**record))
    return sorted(changes, key=lambda change: change.path)


def _folder() -> str:
    return os.path.join(places.state_dir(), "held")


def record_of(path: str) -> str:
    import hashlib  # slow to load

    return f"{_folder()}/{hashlib.sha256(os.fsencode(path)).hexdigest()}.json"
