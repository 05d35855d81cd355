"""`--clone`: make a private clone of the project, and keep it if any work cannot come back."""

import contextlib
import os
import re
import shutil
import subprocess
import time
from collections.abc import Callable, Iterator
from typing import IO

from authctl.errors import AuthctlError
from authctl.sandbox import bubblewrap, git, kept, nofollow, programs, project, secrets, work
from authctl.sandbox.policy import Plan
from authctl.sandbox.view import OWN_FOLDER, Access, children, is_within, listed, quoted, words

_PATIENCE = 600  # seconds to pack the work
_LEFT_OUT = ("core.worktree", "core.bare", "core.sparsecheckout", "core.fsmonitor", "include")


class Clone:
    def __init__(self, plan: Plan, bwrap: str) -> None:
        if git.top_of(plan.top) != plan.top:
            raise AuthctlError(
                "sandbox",
                f"--clone needs a git repository, and {plan.folder} is in none",
                "git init",
            )
        self._plan, self._bwrap, self._folder = plan, bwrap, f"{plan.scratch}/clone"
        self.branch = f"authctl/{os.path.basename(plan.scratch)}"
        self._repositories: list[work.Repository] = []  # submodules come first
        self._view = programs.system()  # for the second sandbox

    def make(self, warn: Callable[[str], None]) -> None:
        """Make the clone, and show it in place of the project."""
        plan, view = self._plan, self._plan.view
        kept.claim(plan.scratch)
        if earlier := kept.tidy():
            advice = "Take what you need, then remove"
            warn(f"earlier clones hold work that is nowhere else. {advice} {listed(earlier)}")
        self._copy_repository(plan.top)
        for number, (tree, common, *_) in enumerate(self._repositories):
            shown = f"{OWN_FOLDER}-borrowed/{number}"
            for name in ("objects", "lfs/objects"):  # Git LFS borrows too
                if project.is_folder(f"{common}/{name}"):
                    self._view.rules[f"{shown}/{name}"] = Access.READ
                    self._view.sources[f"{shown}/{name}"] = f"{common}/{name}"
            with open(f"{self._in_clone(tree)}/.git/objects/info/alternates", "w") as alternates:
                alternates.write(f"{shown}/objects\n")
        os.makedirs(self._in_clone(plan.folder), exist_ok=True)
        plan.is_clone = True
        for path in list(view.rules):
            is_inside = is_within(path, plan.top)
            if is_within(path, plan.git_folder) or (is_inside and not plan.watches(path)):
                del view.rules[path]
            elif is_inside and path in view.named:
                with nofollow.opened(self._folder) as clone:
                    nofollow.make_room(clone, os.path.relpath(path, plan.top), path)
        view.pinned = {p for p in (*view.pinned, *view.named) if view.access(p) is Access.WRITE}
        plan.roots = list(filter(plan.watches, {*plan.roots, *view.named} - {plan.git_folder}))
        self._view.rules[plan.top], self._view.sources[plan.top] = Access.WRITE, self._folder
        view.rules |= {path: self._view.rules[path] for path in self._view.sources}
        view.sources |= self._view.sources
        self._made = time.time_ns()

    def bring_back(self, home: str) -> Iterator[str]:
        """Yield what to tell the user. This raises if any work is not back."""
        view = self._view
        for name in ("git", "git-lfs"):
            programs.show(programs.trusted(name, self._plan.view) or "/", view)
        for path, source in ((OWN_FOLDER, f"{self._plan.scratch}/own"), (work.HOME, home)):
            view.rules[path], view.sources[path] = Access.READ, source
        made = work.Work(self._plan.git, self.branch, self._inside, self._in_clone)
        yield from made.bring_back(self._repositories, self._made)
        if made.failures:
            raise AuthctlError("sandbox", made.failures[0])
        if left := sorted(os.path.relpath(path, self._plan.top) for path in made.left):
            kept.note(place := self.keep(), self._plan.top, left)
            names = quoted(left, 1)
            yield f"git leaves the tool's {names} out of commits, so the clone is kept in {place}"

    def keep(self) -> str:
        """Move the clone to where it can stay, and return that place."""
        with contextlib.suppress(OSError), nofollow.opened(self._folder) as clone:
            for tree, git_folder, *_ in self._repositories:  # so that git can read it there
                path = os.path.relpath(f"{tree}/.git/objects/info/alternates", self._plan.top)
                nofollow.put(clone, path, nofollow.File(os.fsencode(f"{git_folder}/objects\n")))
        return kept.keep(self._folder)

    def _inside(
        self,
        folder: str,
        script: str,
        *words: str,
        given: str = "",
        output: IO[bytes] | None = None,
    ) -> str:
        """Run a script on the repository in `folder`, in a second sandbox."""
        start = f'cd "$0"; export HOME={work.HOME} GIT_DIR="$0/.git"\n'
        command = ["/bin/sh", "-ec", start + script, folder, *words]
        pipes = {"stdin": subprocess.PIPE, "stdout": output or subprocess.PIPE}
        process = bubblewrap.start(self._bwrap, self._view, command, (), **pipes)
        printed, said = process.communicate(os.fsencode(given), _PATIENCE)
        if process.returncode:
            raise AuthctlError("sandbox", os.fsdecode(said).strip()[-300:])
        return os.fsdecode(printed or b"")

    def _copy_repository(self, tree: str) -> None:
        """Clone it with the same branches, config and index, and copy its files as they are."""
        target = self._in_clone(tree)
        host, own = self._plan.git.at(tree), self._plan.git.at(target)
        paths = host.must("rev-parse", "--path-format=absolute", "--git-common-dir", "--git-dir")
        common, private = map(os.path.realpath, paths.split("\n"))
        if not self._plan.view.access(common):
            return  # a tool could have written the `.git` file that names it
        host.must("clone", "-q", "--mirror", "--shared", "--template=", tree, f"{target}/.git")
        settings = [
            (key, value)
            for scope, _, key, value in host.settings()
            if scope in ("local", "worktree") and not key.startswith(_LEFT_OUT)
        ]
        with open(f"{target}/.git/config", "wb") as config:
            config.write(secrets.scrubbed(git.config_text(settings)))
        state = [p for p in children(private) if re.search(r"/(index|HEAD|sharedindex\.\w+)$", p)]
        for path in (*state, *(f"{common}/{name}" for name in ("hooks", "info", "shallow"))):
            self._copy(path, f"{target}/.git/{os.path.basename(path)}")
        tracked = set(host.must("ls-files", "-z").split("\0"))
        others = host.must("ls-files", "-z", "--others", "--exclude-standard").split("\0")
        settings_files = [p for p in children(tree) if project.is_settings(p, self._plan.view)]
        names = {*tracked, *others, *map(os.path.basename, settings_files)} - {"", ".git"}
        withheld = []
        for path in sorted(f"{tree}/{name}".rstrip("/") for name in names):
            if project.is_folder(path) and git.top_of(path) == path:
                self._copy_repository(path)
            elif os.path.realpath(os.path.dirname(path)) == os.path.dirname(path):
                withheld += self._copy(path, self._in_clone(path))
        withheld = [os.path.relpath(path, tree) for path in withheld]
        for name in tracked.intersection(withheld):  # the tool could ask git for it anyway
            is_hidden = os.path.isfile(f"{tree}/{name}") and not os.path.lexists(f"{target}/{name}")
            if is_hidden and (content := secrets.keyless(host.staged(name))) is not None:
                mode = nofollow.git_mode(os.stat(f"{tree}/{name}").st_mode)
                with nofollow.opened(os.path.realpath(target)) as folder:
                    nofollow.put(folder, name, nofollow.File(content, mode))
                withheld.remove(name)
        unchanged = os.fsencode("".join(f"{name}\0" for name in withheld if name in tracked))
        own.must("update-index", "--skip-worktree", "-z", "--stdin", given=unchanged)
        own.ask("update-index", "-q", "--refresh")
        os.makedirs(f"{target}/.git/info", exist_ok=True)
        with open(f"{target}/.git/info/exclude", "ab") as file:
            file.write(os.fsencode("".join(f"\n{git.pattern(f'/{name}')}" for name in withheld)))
        status = "status --porcelain -z -uall --no-renames --ignore-submodules=dirty"
        edited = [entry[3:].rstrip("/") for entry in own.must(*words(status)).split("\0") if entry]
        lines = os.fsdecode(host.ask("show-ref", "--head") or b"").split("\n")[:-1]
        refs = {name: commit for commit, _, name in (line.partition(" ") for line in lines)}
        edits = {name: work.stamp(f"{target}/{name}") for name in edited}
        self._repositories.append(work.Repository(tree, common, refs, edits))

    def _copy(self, path: str, target: str) -> list[str]:
        """Copy a file or folder, and return the files that were left out or scrubbed."""
        access = self._plan.view.access(path)
        is_guarded = access in (Access.COPY, Access.READ) and not os.path.islink(path)
        if access is Access.HIDDEN or (is_guarded and secrets.is_secret(path)):
            return [path]
        os.makedirs(target if project.is_folder(path) else os.path.dirname(target), exist_ok=True)
        if project.is_folder(path):
            inner = (each for each in children(path) if not each.endswith(project.WORKTREES))
            return [p for each in inner for p in self._copy(each, target + each[len(path) :])]
        if os.path.isfile(path) or os.path.islink(path):
            with contextlib.suppress(FileNotFoundError):
                os.unlink(target)
            shutil.copy2(path, target, follow_symlinks=False)
        if not (is_guarded and secrets.needs_scrubbing(path)):
            return []
        with open(path, "rb") as old, open(target, "wb") as new:
            new.write(secrets.shown(path, old.read()))
        return [path]

    def _in_clone(self, path: str) -> str:
        return self._folder + path.removeprefix(self._plan.top)
