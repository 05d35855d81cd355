"""Keep a running sandbox's mounts true to its plan, while the host and the tool change the files.

A mount needs a file to cover, and falls away when the host replaces that file. So the keeper hears
of each change, and the gate asks it before the tool opens, makes or removes a name that matters.
"""

import contextlib
import errno
import itertools
import os
import time
from collections.abc import Callable

from authctl.common import worktrees
from authctl.common.files import read
from authctl.errors import AuthctlError
from authctl.sandbox import changes, git, held, nofollow, project, secrets
from authctl.sandbox.copies import Copy
from authctl.sandbox.home import Home
from authctl.sandbox.mounts import Mounts
from authctl.sandbox.nofollow import File
from authctl.sandbox.pending import Pending
from authctl.sandbox.policy import Plan
from authctl.sandbox.review import Review
from authctl.sandbox.view import Access, is_within, parents

_GUARDED = (Access.COPY, Access.HIDDEN)


class Keeper:
    def __init__(self, plan: Plan, home: Home, review: Review, mounts: Mounts) -> None:
        self.plan, self.view, self.mounts = plan, plan.view, mounts
        self.copies: dict[str, Copy] = {}
        self.pending = Pending()
        self.made_by_tool: set[str] = set()  # sockets, and folders with a secret's name
        self.view.names.update(*self.view.programs.values())
        self._dirty: set[Copy | Home] = set()
        self._home, self._review = home, review
        self._resumed: dict[str, tuple[held.Change, File | None]] = {}  # and what the tool got
        self._numbers = itertools.count()
        self._moved_from, self._has_ended = (0, ""), False
        self._kept_from_git: set[str] = set()
        self._newly_hidden: set[str] = set()  # since git last wrote its index
        self._new_entries: set[str] = set()  # of worktrees, in a git folder
        self.tools_entries: set[str] = set()  # of new worktrees that only the sandbox has

    def start(self) -> None:
        """Make the mounts that lie inside the home, or inside other mounts."""
        view, home = self.view, self._home
        self.mounts.add(home.folder, home.path, writable=True)
        for path, access in view.mounts():
            if view.around(path):
                view.names.add(os.path.basename(path))
                if not self.plan.watches(above := os.path.dirname(path)):
                    self.plan.changes.watch(above)
                self.look_at(path, is_hosts=True)
            elif is_within(path, home.path) and access not in _GUARDED:
                home.make_room(path, source := view.sources.get(path, path))
                self.mounts.add(source, path, writable=access is Access.WRITE)
        self._newly_hidden.clear()
        self.catch_up()
        self.tools_entries.clear()

    def resume(self) -> list[str]:
        """Show the tool what earlier runs left held, or its next commit would undo that."""
        waiting = [each for each in held.under(*self.view.writable) if self.plan.watches(each.path)]
        for change in (each for each in waiting if "/.git/" not in f"{each.path}/"):
            if change.is_unseen:
                continue
            top = next(filter(self.rule, (*parents(change.path), change.path)), None)
            with contextlib.suppress(OSError, KeyError, AuthctlError):  # then it only stays held
                merged = change.merged(self.plan.git)
                if top == change.path and merged.file:
                    self.write(top, merged.file)
                elif not top or top == change.path:  # hiding it would delete the real one
                    continue
                else:
                    if not self.mounts.exists(top):
                        self.write(top, None)
                    self.copies[top].resume(merged)
                self._resumed[change.path] = (change, merged.file)
        return [each.path for each in waiting]

    def matters(self, name: str) -> bool:
        return name in self.view.names or project.has_notable_name(name)

    def rule(self, path: str) -> Access | None:
        """Return how a path is restricted, or would have to be."""
        view = self.view
        is_tools = path in self.made_by_tool and not os.path.isfile(path)
        if path in view.named or is_tools or not view.around(path):
            return None
        if view.around(path) in _GUARDED or (rule := view.rules.get(path)) is Access.WRITE:
            return None
        return rule or (project.needs(path, view) if self.plan.watches(path) else None)

    def copy_around(self, path: str) -> Copy | None:
        """Return the copy of a folder that holds `path`."""
        if self.view.around(path) not in _GUARDED:
            return None
        return next(filter(None, map(self.copies.get, parents(path))), None)

    def catch_up(self) -> None:
        """Act on what has changed."""
        paths: dict[str, None] = {}
        has_new_index = False
        for label, name, what, move in self.plan.changes.read():
            path = f"{label}/{name}"
            if what & changes.LOST:
                self._look_everywhere()
            elif isinstance(label, Copy | Home):
                self._dirty.add(label)
            elif what & changes.MOVED_FROM:
                self._moved_from = (move, path)
            elif what & changes.FOLDER:
                if what & changes.MOVED_TO and move == self._moved_from[0]:
                    self._follow_move(self._moved_from[1], path)
                self.look_at(path)
                self._look_through(path)
            elif self.matters(name) or not self.plan.has_landlock:  # then it may be a socket
                paths[path] = None
            elif os.path.islink(path):
                self.view.names.add(name)
            if name in git.MARKS and isinstance(label, str):  # this may now be a repository
                paths |= dict.fromkeys(f"{label}/{each}" for each in project.GIT_SETTINGS)
            has_new_index |= name == "index" and bool(what & changes.MOVED_TO)
        for path in paths:
            self.look_at(path)
        self._sync()
        self._protect_worktrees()
        if has_new_index:
            with contextlib.suppress(OSError):
                self._show_tracked()

    def _sync(self) -> None:
        while self._dirty:
            with contextlib.suppress(OSError):  # the review at the end says what is wrong
                if isinstance(each := self._dirty.pop(), Home):
                    each.refresh()
                elif each is self.copies.get(each.path):
                    self.look_at(each.path)
                    each.sync()
                    self.mount(each)

    def _protect_worktrees(self) -> None:
        """Make the entries of unseen worktrees read-only, or `git worktree prune` removes them."""
        for entry in [each for each in self._new_entries if read(f"{each}/gitdir")]:
            self._new_entries.remove(entry)
            if self.view.access(tree := worktrees.tree_of(entry)) is Access.WRITE:
                continue
            if not os.path.lexists(f"{tree}/.git"):
                self.tools_entries.add(entry)
                continue
            # The rules stay as they are: a tool that is already in the folder can still write.
            with contextlib.suppress(OSError):  # the host has removed it
                if not self.mounts.is_read_only(entry):
                    self.mounts.add(entry, entry, writable=False)
                    self._dirty.update(c for c in self.copies.values() if is_within(c.path, entry))
                    self._sync()  # which puts their mounts on top again

    def look_at(self, path: str, is_hosts: bool | None = None) -> None:
        """Cover what is at `path` now, if it needs that. By default, `pending` says whose it is."""
        for attempts_left in reversed(range(20)):
            try:
                return self._look_at(path, is_hosts)
            except OSError as error:
                if error.errno in (errno.ENOENT, errno.ENOTDIR, errno.ELOOP):
                    return None  # somebody is replacing it, and we hear when they are done
                if not self._has_ended and (error.errno != errno.ESTALE or not attempts_left):
                    raise OSError(error.errno, error.strerror, path) from None
        return None

    def copy_of(self, path: str) -> Copy:
        """Return the copy of a path, which need not exist yet."""
        if (copy := self.copies.get(path)) and not copy.is_orphan():
            return copy
        if copy:
            copy.close()
        copy = Copy(path, self._new_file(), self._review, self.plan.changes)
        is_secret = self.rule(path) is Access.HIDDEN
        copy.is_free = is_secret and not self._is_run(path)
        self.copies[path], self.view.rules[path] = copy, Access.HIDDEN if is_secret else Access.COPY
        for inner, access in self.view.rules.items():
            if access not in _GUARDED and inner.startswith(f"{path}/"):
                copy.skipped.add(copy.name + inner.removeprefix(path))
        return copy

    def write(self, path: str, file: File | None, mode: int = 0o666) -> int:
        """Put a file, or with None a folder, in the tool's copy of a path."""
        self.look_at(path)
        is_shut = self.mounts.exists(path) and path not in self.copies
        if is_shut or self.view.around(path) is not Access.WRITE or self.rule(path) is Access.READ:
            raise OSError(errno.EROFS, "")
        if project.is_folder(path):
            raise OSError(errno.EISDIR, "")
        copy = self.copy_of(path)
        if copy.exists() and (os.path.islink(copy.source) or (file and file.mode == nofollow.LINK)):
            copy.delete()  # a link cannot be rewritten beneath its mount
        copy.make(file, mode)
        if file and file.content:
            copy.sync()  # at once, while git still holds its lock on the config
        self.mount(copy)
        return 0

    def spare(self, path: str) -> bool:
        """Give the tool a copy of a file that it wants to delete, if it has not seen all of it."""
        is_file = self.view.around(path) is Access.WRITE and os.path.isfile(path)
        if not is_file or project.is_replaceable(path):
            return False
        if self.rule(path) is Access.HIDDEN and path not in self.copies:
            self._show_copy(path, is_hosts=True)
        return path in self.copies and bool(self.copies[path].withheld())

    def mount(self, copy: Copy) -> None:
        self.mounts.add(copy.source, copy.path, writable=True)
        for path in {*(withheld := copy.withheld()), copy.path}:
            self._keep_from_git(path, path in withheld and self._is_stand_in(copy, path))
        for inner in sorted(f"{os.path.dirname(copy.path)}/{each}" for each in copy.skipped):
            if inner in self.view.rules and os.path.exists(inner):
                copy.make_room(inner)
                self.mounts.add(inner, inner, writable=self.view.rules[inner] is Access.WRITE)

    def close(self, warn: Callable[[str], None]) -> list[held.Change]:
        """Once the sandbox has ended, hold what its tool left for the host to run."""
        self._has_ended = True  # so that one failure does not keep us from the other files
        self.catch_up()
        self._look_everywhere()
        now_held = []
        for path, copy in self.copies.items():
            try:
                earlier = {p: each for p, each in self._resumed.items() if is_within(p, path)}
                for change in copy.close():
                    before, given = earlier.pop(change.path, (None, None))
                    if not before or given != change.file:
                        held.keep(change)
                        now_held.append(change)
                    elif before in held.under(change.path):  # unless the user has dealt with it
                        held.keep(change)  # its base may be another branch's file by now
                for undone, _ in earlier.values():
                    if undone in held.under(undone.path):
                        held.drop(undone.path)
            except Exception as error:  # it is too large, or the disk is full
                warn(f"cannot hold the tool's changes to {path} ({error})")
                if not copy.is_trusted:
                    os.rename(path, aside := f"{path}.{os.urandom(2).hex()}.from-sandbox")
                    warn(f"{path} could run programs outside the sandbox, and is now {aside}")
        return sorted(now_held, key=lambda change: change.path)

    def _is_stand_in(self, copy: Copy, path: str) -> bool:
        """Whether a file is hidden, or differs from git's only by the secrets that it lacks."""
        if self._review.is_secret(path):
            return True
        return (real := copy.behind(path)) is not None and real == self._review.staged(path)

    def _is_run(self, path: str) -> bool:
        """Whether the host would run a hidden file, or take a credential from it."""
        return project.is_settings(path, self.view) or path in self.plan.credentials

    def _look_at(self, path: str, is_hosts: bool | None) -> None:
        view = self.view
        is_covered = view.around(path) is Access.HIDDEN and path not in view.named
        if is_covered or not os.path.lexists(path):
            return
        if path.endswith("/commondir") and view.around(path) is Access.WRITE:
            self._new_entries.update(filter(worktrees.is_entry, [os.path.dirname(path)]))
        if not (rule := self.rule(path)):
            if view.around(path) is Access.WRITE and path in view.pinned and os.path.islink(path):
                rule = view.rules[path] = Access.COPY
            elif path in view.named or (path in view.pinned and view.around(path) is Access.WRITE):
                self.mounts.add(path, path, writable=view.access(path) is Access.WRITE)
            elif path in view.writable and view.rules.get(path) is Access.WRITE:  # as in /usr/src
                self.mounts.add(view.sources.get(path, path), path, writable=True)
        if rule and path not in view.rules:
            before = set(view.rules)
            project.restrict(path, view)
            for each in sorted(view.rules.keys() - before - {path}):  # what its links lead to
                view.names.add(os.path.basename(each))
                self.look_at(each, is_hosts=True)
            view.names.add(os.path.basename(path))
            rule = view.rules.get(path)
        if rule is Access.READ and not os.path.islink(path):
            self.mounts.add(view.sources.get(path, path), path, writable=False)
        elif rule is Access.HIDDEN and path not in self.copies and not os.path.islink(path):
            self._hide(path, is_hosts)
        elif rule and view.around(path) is Access.WRITE:
            self._show_copy(path, is_hosts)

    def _show_copy(self, path: str, is_hosts: bool | None) -> None:
        known, copy = self.copies.get(path), self.copy_of(path)
        if self.mounts.shows(copy.source, path):
            return
        # Only the host can replace what a mount covers.
        if copy is known and time.monotonic() < copy.hosts_until:
            is_hosts = True
        elif is_hosts is None:
            is_hosts = self.pending.is_quiet()
        copy.is_trusted &= is_hosts or copy.is_free
        try:
            copy.sync()
        except OSError as error:
            if error.errno != errno.EFBIG:
                raise
            if self.view.rules[path] is Access.HIDDEN:
                self._cover(self.copies.pop(path).path)
            elif copy.is_trusted:  # too large to copy, as `.direnv` often is
                del self.copies[path]
                self.view.rules[path] = Access.READ
                self.mounts.add(path, path, writable=False)
                self._look_through(path, is_hosts)
        else:
            self.mount(copy)

    def _hide(self, path: str, is_hosts: bool | None) -> None:
        is_writable = self.view.around(path) is Access.WRITE
        if is_writable and self._is_run(path) and os.path.isfile(path):
            self._show_copy(path, is_hosts)  # so that it is held if it may be the tool's
        elif (source := self.view.sources.get(path)) and self.mounts.shows(source, path):
            return
        elif is_writable and self._review.tracked(path) is not None:
            self._show_copy(path, is_hosts=True)  # so that git can update it
        else:
            self._cover(path)

    def _cover(self, path: str) -> None:
        source = self.view.sources[path] = self._new_file()
        if os.path.isdir(path):
            os.mkdir(source)
            for inner in (each for each in self.view.named if is_within(each, path)):
                with nofollow.opened(source) as folder:
                    nofollow.make_room(folder, os.path.relpath(inner, path), inner)
        else:
            with open(source, "xb") as file:
                file.write(secrets.stand_in(path))
        if self.view.around(path) is Access.WRITE:
            self._keep_from_git(path, True)
        self.mounts.add(source, path, writable=False)

    def _show_tracked(self) -> None:
        """Show git's version of the newly hidden files. Git writes its index after the files."""
        for path in list(self._newly_hidden):
            if copy := self.copies.get(path):
                copy.take_in(again=[copy.name])
                self.mount(copy)
            elif self.rule(path) and self._review.tracked(path) is not None:
                self._show_copy(path, is_hosts=True)
        self._newly_hidden.clear()

    def _look_everywhere(self) -> None:
        for root in self.plan.roots:
            self._look_through(root, is_hosts=False)
        for path in [path for path in self.view.rules if self.rule(path)]:
            self.look_at(path, is_hosts=False)

    def _look_through(self, folder: str, is_hosts: bool | None = None) -> None:
        if self.view.access(folder) not in _GUARDED:
            for path in project.walk(folder, self.view, self.plan.watch):
                self.look_at(path, is_hosts)
        if folder in self.view.pinned:
            for path in sorted({*self.view.rules, *self.view.pinned}):
                if is_within(path, folder):
                    self.look_at(path, is_hosts)

    def _follow_move(self, old: str, new: str) -> None:
        """Rename our records of a folder that has moved, since its mounts have moved with it."""

        def moved(path: str) -> str:
            return new + path.removeprefix(old) if is_within(path, old) else path

        view = self.view
        view.rules = {moved(path): how for path, how in view.rules.items()}
        view.sources = {moved(path): each for path, each in view.sources.items()}
        for copy in self.copies.values():
            if is_within(copy.path, old):
                copy.path = moved(copy.path)
                copy.is_trusted &= copy.name not in (".git", "commondir")  # these may be relative
                if copy.is_free and self._is_run(copy.path):  # it has left a package's folder
                    copy.is_free = copy.is_trusted = False
        self.copies = {copy.path: copy for copy in self.copies.values()}

    def _new_file(self) -> str:
        return f"{self.plan.scratch}/{next(self._numbers)}"

    def _keep_from_git(self, path: str, is_withheld: bool) -> None:
        if is_withheld:
            self._newly_hidden.add(path)
        if is_withheld != (path in self._kept_from_git):
            self._kept_from_git ^= {path}
            in_tree = path.removeprefix(git.top_of(path) or self.plan.top)
            self._home.keep_from_git(in_tree, is_withheld)
