"""A private copy of a settings file or folder, kept in step with the host's.

The copy is mounted over the real one, so whatever changes in the real one is the host's doing, and
is passed in. What the tool changes is passed out only if `Review` has nothing against it.
"""

import contextlib
import errno
import math
import os
import time
from collections.abc import Iterable

from authctl.sandbox import held, nofollow, project, secrets, syscalls
from authctl.sandbox.changes import Changes
from authctl.sandbox.nofollow import File
from authctl.sandbox.review import Review

_EMPTY = File(b"")
_SAVING_TIME = 1.0  # an editor or git may remove a file before it writes the new one


class Copy:
    """The paths of its files start with its own name, as in `.vscode/tasks.json`."""

    def __init__(self, path: str, store: str, review: Review, changes: Changes) -> None:
        self.path, self.name = path, os.path.basename(path)
        self.source = f"{store}/{self.name}"
        self.skipped = {".claude/worktrees"}  # and whatever else is mounted inside
        self.is_free = False  # whether the host runs none of it, so that any change may pass
        self.is_trusted = True  # whether the real one is sure not to be the tool's
        self.hosts_until = math.inf  # until when a new real file is known to be the host's
        self._review, self._changes = review, changes
        os.mkdir(store)
        # Descriptors, since the tool may rename the folders above.
        self._real, self._own = map(syscalls.open_real, (os.path.dirname(path), store))
        self._base: dict[str, File | None] = {}  # the host's files when we last looked
        self._shown: dict[str, File | None] = {}  # what the tool was given of each
        self._whole: set[File | None] = set()  # what it has had whole, and so may see again
        self._clashes: dict[str, File | None] = {}  # changed on both sides, with their base
        self._unseen: dict[str, File] = {}  # withdrawn from the host, and never shown whole
        self._is_placeholder = False  # an empty real file, which only holds the mount
        # What the tool has deleted. Git does that in order to write a file anew, and if the new
        # one is held, the host gets the old one back.
        self._deleted: dict[str, File | None] = {}

    def exists(self) -> bool:
        return nofollow.info(self._real, self.name) is not None

    def is_folder(self) -> bool:
        return nofollow.is_folder(self._real, self.name)

    def is_orphan(self) -> bool:
        """Whether the folder that held it has been deleted."""
        return not os.fstat(self._real).st_nlink

    def withheld(self) -> list[str]:
        """Return the files that the tool is not shown whole."""
        return [self._path(each) for each, file in self._base.items() if file != self._shown[each]]

    def behind(self, path: str) -> bytes | None:
        """Return the host's content of a file, if the tool has left its own as it was given."""
        each = self.name + path.removeprefix(self.path)
        file, own = self._base.get(each), self._scan(self._own).get(each)
        return file.content if file and own == self._shown[each] else None

    def take_in(self, again: Iterable[str] = ()) -> dict[str, File]:
        """Pass the host's changes to the tool, and those `again`. Return the tool's files."""
        real, soon = self._scan(self._real), time.monotonic() + _SAVING_TIME
        self.hosts_until = math.inf if self.exists() else min(self.hosts_until, soon)
        self._is_placeholder &= real == {self.name: _EMPTY}
        if self.exists() and self.is_folder() != nofollow.is_folder(self._own, self.name):
            nofollow.remove(self._own, self.name)
            self._base, self._shown = {}, {}
            if self.is_folder():
                os.mkdir(self.source)
        own, real = self._scan(self._own), {} if self._is_placeholder else real
        changed = [each for each in {*real, *self._base} if real.get(each) != self._base.get(each)]
        for each in sorted({*changed, *again}, key=real.__contains__):  # deletions first
            shown = self._show(each, real.get(each))
            if own.get(each) == self._shown.get(each) != shown:
                nofollow.put(self._own, each, shown)
            elif own.get(each) != shown and each in changed:
                self._clashes.setdefault(each, self._shown.get(each))
            self._base[each], self._shown[each] = real.get(each), shown
        return self._scan(self._own) if changed else own

    def sync(self, *, is_last: bool = False) -> list[held.Change]:
        """Give the host what it may have of the tool's changes, and return the rest."""
        own, rest = self.take_in(), []
        # An editor runs git at once, so git's files cannot wait for the end of the run.
        if not self.is_trusted and (is_last or self.name in (*project.GIT_SETTINGS, ".git")):
            self._disown()
        for each, file in self._unseen.items():
            rest.append(held.Change(self._path(each), file, None, is_unseen=True))
        for each in sorted({*own, *self._shown} - self._unseen.keys(), key=own.__contains__):
            path, old, new = self._path(each), self._base.get(each), own.get(each)
            is_scrubbed, whole = old != self._shown.get(each), new
            if new == self._shown.get(each) or (is_scrubbed and self._review.is_secret(path)):
                self._clashes.pop(each, None)
                continue
            if is_scrubbed and old and new:
                whole = new._replace(content=secrets.restored(new.content, old.content))
            may_pass = self.is_free or self._review.permits(path, old, whole)
            if may_pass and each not in self._clashes and self.exists():
                nofollow.put(self._real, each, whole)
                self._base[each], self._shown[each], self._is_placeholder = whole, new, False
                self._deleted[each] = None if new else old
            else:
                if not old and (old := self._deleted.pop(each, None)):
                    nofollow.put(self._real, each, old)
                    self._base[each], self._is_placeholder = old, False
                    self._shown[each] = self._show(each, old)
                base = self._clashes.get(each, self._shown.get(each))
                rest.append(held.Change(path, new, base, is_scrubbed))
        return rest

    def _disown(self) -> None:
        """Take the real files for the tool's, and withdraw from the host what it must not run."""
        for each, file in self._base.items():
            if file and not self._review.permits(self._path(each), None, file):
                if file != self._shown[each]:
                    self._unseen[each] = file
                self._is_placeholder = each == self.name
                if file != (rest := _EMPTY if self._is_placeholder else None):
                    nofollow.put(self._real, each, rest)  # git may be about to fill an empty one
                self._base[each] = self._shown[each] = None

    def make(self, file: File | None, mode: int) -> None:
        """Do what the tool asked: write the file, or with None, make the folder."""
        if not file:
            os.mkdir(self.name, dir_fd=self._real)
        elif not self.exists():  # a mount needs a file to cover
            flags = os.O_CREAT | os.O_EXCL | os.O_WRONLY
            os.close(os.open(self.name, flags, mode & 0o666, dir_fd=self._real))
            self._is_placeholder = not (old := self._deleted.pop(self.name, None))
            nofollow.put(self._real, self.name, old or _EMPTY)
        self.take_in()
        if file:
            nofollow.put(self._own, self.name, file)

    def resume(self, change: held.Change) -> None:
        """Give the tool a change that an earlier run left held."""
        nofollow.put(self._own, self.name + change.path.removeprefix(self.path), change.file)

    def make_room(self, inner: str) -> None:
        """Make the place in the copy where the real `inner` is to be mounted."""
        nofollow.make_room(self._own, self.name + inner.removeprefix(self.path), inner)

    def delete(self) -> bool:
        """Remove the file or the empty folder. Returns False if the host's folder must stay."""
        if self.is_folder():
            if os.listdir(self.source) or self.sync() or any(self._base.values()):
                return False
            nofollow.remove(self._real, self.name)  # it may still hold empty folders
        elif self.withheld() and not project.is_replaceable(self.path):
            raise OSError(errno.EBUSY, "")
        else:
            self._deleted[self.name] = None if self.is_free else self._base.get(self.name)
            self._whole.add(self._shown.get(self.name))
            os.unlink(self.name, dir_fd=self._real)
        nofollow.remove(self._own, self.name)
        self._base, self._shown, self._is_placeholder, self.hosts_until = {}, {}, False, 0
        return True

    def close(self) -> list[held.Change]:
        """Return the changes that must wait, and remove what only held the mount."""
        if self._deleted.get(self.name) and not self.exists() and not self.is_orphan():
            self.make(_EMPTY, 0o666)  # so that the deletion is reviewed like any change
            nofollow.remove(self._own, self.name)
        rest = self.sync(is_last=True)
        with contextlib.suppress(OSError):
            if self._is_placeholder:
                os.unlink(self.name, dir_fd=self._real)
            elif rest and self.is_folder():
                os.rmdir(self.name, dir_fd=self._real)
        os.close(self._real)
        os.close(self._own)
        return rest

    def _show(self, each: str, file: File | None) -> File | None:
        if file is None or file in self._whole:
            return file
        return self._review.shown(self._path(each), file, is_hosts=self.is_trusted)

    def _scan(self, side: int) -> dict[str, File]:
        def watch(descriptor: int, path: str) -> None:
            self._changes.watch(f"/proc/self/fd/{descriptor}/{path}", self)

        watch(side, self.name)
        return nofollow.scan(side, self.name, self.skipped, lambda folder, _: watch(folder, "."))

    def _path(self, each: str) -> str:
        return f"{os.path.dirname(self.path)}/{each}"
