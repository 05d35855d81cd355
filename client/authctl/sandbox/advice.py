"""Word the git commands with which the user takes a clone's work. None of them loses an edit."""

import os
import re
import shlex
import tempfile
from typing import NamedTuple

from authctl.sandbox.git import Git
from authctl.sandbox.view import quoted

_MAX_PATHS = 20  # in a command that the user is to type


class Repository(NamedTuple):
    """One of the user's, as it was before the run."""

    tree: str
    git_folder: str
    refs: dict[str, str]  # with HEAD
    edits: dict[str, int]  # the uncommitted paths, each with its `stamp` in the clone


def stamp(path: str) -> int:
    """Return a number that changes whenever a file does."""
    is_file = os.path.islink(path) or os.path.isfile(path)
    return os.lstat(path).st_ctime_ns if is_file else 0


def about_undone(user: Repository, names: list[str]) -> str:
    """Say that the tool undid these uncommitted changes, which no branch can hold."""
    advice = ""
    if "HEAD" in user.refs and all(stamp(f"{user.tree}/{name}") for name in names):
        advice = f". To do the same: {_git(user)} stash -u {_paths(user, names)}"
    return f"the tool undid your uncommitted changes to {quoted(names)}{advice}"


def how_to_take(host: Git, user: Repository, branch: str, ended_on: str, changed: set[str]) -> str:
    """Return the end of a message, with a command. `ended_on` is the tool's last branch."""
    git, head = _git(user), user.refs.get("HEAD")
    safely = f"--no-overwrite-ignore {branch}"  # for a file that the user makes later
    remark, command = "", f"{git} merge {safely}"
    if head and host.ask("merge-base", "--is-ancestor", head, branch) is None:
        if ended_on == os.fsdecode(host.ask("symbolic-ref", "-q", "HEAD") or b""):
            remark = ", and rewrote your commits"
            command = f"{git} rebase --autostash --onto {branch} {head[:12]}"
        else:
            remark = ", and follows another branch than yours"
            command = f"{git} switch {safely}"
    # Git merges over no uncommitted edit, not even one that the branch holds.
    both = sorted(changed.intersection(user.edits))
    if both := [name for name in both if stamp(f"{user.tree}/{name}")]:
        paths = _paths(user, both)
        if head:
            remark += f". Your own {quoted(both)}, with any later edits, goes to git's stash"
            command = f"{git} stash -u {paths} && {command}"
        else:
            merge = f"merge --no-edit --allow-unrelated-histories -X theirs {branch}"
            command = f"{git} add {paths} && {git} commit -m Start && {git} {merge}"
    return f"{remark}. To take it: {command}"


def _git(user: Repository) -> str:
    return "git" if user.tree == os.getcwd() else f"git -C {shlex.quote(user.tree)}"


def _paths(user: Repository, names: list[str]) -> str:
    """Return the end of a git command for these files alone. A wider one could take in a secret."""
    names = [":(literal)" * bool(re.search(r"^:|[*?[\\]", name)) + name for name in names]
    if len(names) <= _MAX_PATHS:
        return f"-- {shlex.join(names)}"
    descriptor, path = tempfile.mkstemp(prefix="authctl-paths-", dir=user.git_folder)
    with open(descriptor, "wb") as file:
        file.write(os.fsencode("\0".join(names)))
    return f"--pathspec-file-nul --pathspec-from-file {shlex.quote(path)}"
