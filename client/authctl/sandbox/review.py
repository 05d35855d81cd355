"""Decide what the tool is shown of a guarded file, and which of its changes reach the host."""

import os
from collections.abc import Iterable

from authctl.common import worktrees
from authctl.sandbox import git, held, nofollow, secrets
from authctl.sandbox.git import Git, History
from authctl.sandbox.nofollow import File
from authctl.sandbox.project import is_folder
from authctl.sandbox.view import Access, View, resolve


class Review:
    def __init__(self, view: View, own: Git, trees: Iterable[str]) -> None:
        """Make it before the tool starts. `trees` are the working trees that have settings."""
        self._view, self._git = view, own
        self._config = f"{git.shared_folder(own.folder) or f'{own.folder}/.git'}/config"
        # A `.git` file alone could name any repository on the host.
        trees = [t for t in {own.folder, *trees} if git.shared_folder(t) or is_folder(f"{t}/.git")]
        self._histories = {tree: History(own.at(tree)) for tree in trees}
        self._seen: set[tuple[str, File]] = set()  # in the host's own files during this run
        self._held = {(change.path, change.file) for change in held.under(*view.writable)}

    def is_secret(self, path: str) -> bool:
        return self._view.access(path) is Access.HIDDEN or secrets.is_secret(path)

    def shown(self, path: str, file: File, *, is_hosts: bool) -> File:
        if is_hosts:
            self._seen.add((_in_tree(path), file))
        if file.mode == nofollow.LINK:
            return file
        if not self.is_secret(path):
            return file._replace(content=secrets.shown(path, file.content))
        if (tracked := self.tracked(path)) == file.content:
            return file
        return file._replace(content=secrets.stand_in(path, tracked))

    def tracked(self, path: str) -> bytes | None:
        """Return what git has of a hidden file. The tool could ask git for that anyway."""
        return secrets.keyless(self.staged(path)) if os.path.isfile(path) else None

    def staged(self, path: str) -> bytes | None:
        if not (top := git.top_of(os.path.dirname(path))) or top not in self._histories:
            return None
        return self._git.at(top).staged(_in_tree(path))

    def permits(self, path: str, old: File | None, new: File | None) -> bool:
        """Whether the host may be given `new` without being asked."""
        folder, name = os.path.split(path)
        if name == "commondir" and git.is_git_folder(folder):
            return not new or (new == File(b"../..\n") and worktrees.is_entry(folder))
        if name == ".git" and new:
            word, _, target = os.fsdecode(new.content).removesuffix("\n").partition(" ")
            is_plain = word == "gitdir:" and new.mode != nofollow.LINK
            return is_plain and folder != self._git.folder and self._is_inside(folder, target)
        if git.is_config(path):
            return self._is_plain_edit(path, old or File(b""), new or File(b""))
        if name == ".git" or (name.endswith(".sample") and folder.endswith("/hooks")):
            return True  # `git init` writes the samples, and git runs none
        if new and (_in_tree(path), new) in self._seen:
            return True
        if new and (path, new) in self._held:  # the commit that has it is an earlier tool's
            return False
        file = new or old  # a deletion loses nothing if git has the file
        histories = self._histories.values()
        return bool(file and any(each.had(_in_tree(path), file) for each in histories))

    def _is_inside(self, folder: str, target: str) -> bool:
        """Whether a path that git would follow stays where we guard the settings."""
        real, links = resolve(os.path.join(folder, target)) if target.isprintable() else ("", {})
        return not links and self._view.access(real) is Access.WRITE

    def _is_plain_edit(self, path: str, old: File, new: File) -> bool:
        before, after = (self._git.parse_config(file.content) for file in (old, new))
        if before is None or after is None or new.mode == nofollow.LINK:
            return False
        for key, value in (setting for setting in after if setting not in before):
            if git.is_remote(key) and path.removesuffix(".worktree") == self._config:
                return False  # the host would push there, and the next sandbox could reach it
            if key == "core.worktree" and not self._is_inside(os.path.dirname(path), value):
                return False  # the host's next checkout would write there
        others = [[s for s in each if not git.is_plain_setting(*s)] for each in (before, after)]
        return others[0] == others[1]


def _in_tree(path: str) -> str:
    return path.removeprefix(git.top_of(os.path.dirname(path)) or "").lstrip("/")
