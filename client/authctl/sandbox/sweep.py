"""Once a sandbox has ended, set aside what its tool left for the host to run."""

import contextlib
import filecmp
import os
import re
import stat
from collections.abc import Callable, Iterator

from authctl.common.files import read
from authctl.sandbox import project
from authctl.sandbox.policy import Plan
from authctl.sandbox.view import Access, parents

SUFFIX = ".from-sandbox"
# All that `git init`, `clone` and `submodule` write. None of it makes git run a program.
_PLAIN_GIT_CONFIG = (
    r"(?i)\s*(\[(core|extensions|user|submodule|(remote|branch|submodule) \"[^\"\\]*\")\]"
    r"|(repositoryformatversion|filemode|bare|logallrefupdates|ignorecase|symlinks|worktree"
    r"|objectformat|name|email|url|fetch|tagopt|mirror|promisor|partialclonefilter|remote|merge"
    r"|active) = [^\\]*|)"
)


class Sweep:
    def __init__(self, plan: Plan, warn: Callable[[str], None]) -> None:
        """Make it before the tool starts. The guard then keeps these inodes from being reused."""
        self._plan, self._warn = plan, warn
        self._covered = {p: inode(p) for p, how in plan.view.mounts() if how is not Access.WRITE}
        self._git_folders: set[str] = set()
        self._files = set(filter(os.path.isfile, self._covered))
        paths = [p for found in plan.found.values() for p in (*found.settings, *found.git_folders)]
        self.known_paths = [path for path in paths if not os.path.islink(path)]
        self._known = set(map(inode, self.known_paths))

    def accept_saved(self, path: str, new_inode: int) -> None:
        """The host has put a new file in this one's place, as editors and git do."""
        if path in self._files:
            self._known.discard(self._covered[path])
            self._covered[path] = new_inode

    def run(self) -> None:
        links = self._plan.view.guarded_links
        for link, target in links.items():
            folder = os.path.dirname(link)
            if not _links_to(link, target) and os.path.realpath(folder) == folder:
                _set_aside(link)
                with contextlib.suppress(OSError):
                    os.symlink(target, link)
                    self._warn(f"the link {link} changed while the tool ran, and is now put back")
        walks = [project.walk(root, enter=self._enter) for root in self._plan.found]
        self._git_folders = {folder for found in walks for folder in found.git_folders}
        left = [path for found in walks for path in found.settings if self._is_suspect(path)]
        for folder in sorted(self._git_folders):
            if inode(folder) in self._known:  # git may start to read this file later
                left += filter(_may_run_programs, [f"{folder}/config.worktree"])
            else:
                left += self._programs_in(folder)
        for path in left:
            is_users = path in self._plan.view.named or _links_to(path, links.get(path))
            if not is_users and not self._is_covered(path) and _set_aside(path):
                self._warn(
                    f"{path} appeared while the tool ran, and could run programs outside the "
                    f"sandbox. It now ends in {SUFFIX}; read it before you rename it back"
                )

    def _enter(self, folder: str) -> bool:
        """Git can pass through a folder that cannot be listed."""
        if folder in self._covered and self._is_covered(folder):
            return False
        if not os.access(folder, os.R_OK | os.X_OK):
            with contextlib.suppress(OSError):
                os.chmod(folder, os.stat(folder).st_mode | 0o500)
        return True

    def _is_covered(self, path: str) -> bool:
        # A tool can move a folder away, with our mounts, and make another of the same name.
        covers = filter(self._covered.__contains__, (path, *parents(path)))
        return any(inode(cover) == self._covered[cover] for cover in covers)

    def _is_suspect(self, path: str) -> bool:
        if os.path.basename(path) == ".git":
            return self._leads_out(path)
        with contextlib.suppress(OSError):
            if not os.path.islink(path) and not os.listdir(path):
                return False  # perhaps another run's placeholder
        return inode(path) not in self._known and not self._is_checked_out(path)

    def _is_checked_out(self, path: str) -> bool:
        """Whether it is a new worktree's exact copy of a file that the tool could not change."""
        tree = next((top for top in parents(path) if os.path.lexists(f"{top}/.git")), "")
        original = self._plan.folder + path.removeprefix(tree)
        return self._is_covered(original) and _is_copy(path, original)

    def _leads_out(self, pointer: str) -> bool:
        """Whether a `.git` or `commondir` names a folder that we do not check."""
        target = read(pointer).removeprefix("gitdir: ").rstrip("\r\n")
        if os.path.islink(pointer) or "\0" in target:
            return True
        real = os.path.realpath(os.path.join(os.path.dirname(pointer), target))
        return real not in self._git_folders

    def _programs_in(self, folder: str) -> Iterator[str]:
        if self._leads_out(f"{folder}/commondir"):
            yield f"{folder}/commondir"
        yield from filter(_may_run_programs, (f"{folder}/config", f"{folder}/config.worktree"))
        hooks = f"{folder}/hooks"
        if os.path.islink(hooks) or not all(p.endswith(".sample") for p in project.children(hooks)):
            yield hooks


def inode(path: str) -> int | None:
    try:
        return os.lstat(path).st_ino
    except OSError:
        return None


def _is_copy(path: str, original: str) -> bool:
    """A link is none, since it may lead to another file from there."""
    try:
        ours, theirs = os.lstat(original), os.lstat(path)
        if stat.S_ISDIR(ours.st_mode) and stat.S_ISDIR(theirs.st_mode):
            return all(_is_copy(f"{path}/{n}", f"{original}/{n}") for n in os.listdir(path))
        if not stat.S_ISREG(theirs.st_mode) or (ours.st_mode ^ theirs.st_mode) & stat.S_IXUSR:
            return False
        return filecmp.cmp(path, original, shallow=False)
    except OSError:
        return False


def _may_run_programs(config: str) -> bool:
    if not os.path.lexists(config):
        return False
    text = read(config)
    is_whole = not os.path.islink(config) and len(os.fsencode(text)) == os.lstat(config).st_size
    return not (is_whole and all(re.fullmatch(_PLAIN_GIT_CONFIG, x) for x in text.split("\n")))


def _links_to(link: str, target: str | None) -> bool:
    return os.path.islink(link) and os.readlink(link) == target


def _set_aside(path: str) -> bool:
    aside, count = path + SUFFIX, 1
    while os.path.lexists(aside):
        aside = f"{path}.{(count := count + 1)}{SUFFIX}"
    with contextlib.suppress(OSError):
        if not os.access(folder := os.path.dirname(path), os.W_OK):
            os.chmod(folder, os.stat(folder).st_mode | 0o200)
        os.rename(path, aside)
        return True
    return False
