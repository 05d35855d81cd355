"""Take a clone's branch into the user's checkout, without harm to a file, an edit or a commit.

Git does the work. But it replaces ignored files unasked, and it cannot tell which commits the user
has dropped since the run began. Both are checked here, at the moment of taking.
"""

import os
import subprocess
from collections.abc import Callable, Iterable

from authctl.errors import AuthctlError
from authctl.sandbox import secrets
from authctl.sandbox.git import Git
from authctl.sandbox.view import parents, quoted

_UNDER_WAY = ("MERGE_HEAD", "CHERRY_PICK_HEAD", "REVERT_HEAD", "rebase-merge", "rebase-apply")


def take(git: Git, branch: str, base: str | None, say: Callable[[str], None]) -> bool:
    """Return whether it worked. `base` is the commit at which the run began, if there was one."""
    tip = git.must("rev-parse", "--verify", f"refs/heads/{branch}")
    head = git.text("rev-parse", "-q", "--verify", "HEAD")
    if head and has(git, head, tip):
        say(f"Your branch already has {branch}.")
        return True
    folder = git.must("rev-parse", "--absolute-git-dir")
    if any(os.path.exists(f"{folder}/{name}") for name in _UNDER_WAY):
        raise _refusal("git is in the middle of a merge, a rebase or the like. Finish that first")
    is_rewritten = bool(base and not has(git, tip, base))
    if base and not has(git, head, base):
        why = f"your branch no longer has {base}, at which the run began"
        raise _refusal(f"{why}. Go back to the branch that has, or cherry-pick {base}..{branch}")
    if base and is_rewritten and not has(git, base, head):
        why = f"the tool rewrote {base}, and you have committed on top of it"
        raise _refusal(f"{why}. Rebase those since {base} onto {branch}, with --onto")
    fork = head if is_rewritten else git.text("merge-base", "HEAD", tip)
    edited = _in_the_way(git, fork or git.must("mktree"), tip)

    def run(*words: str, paths: list[str] | None = None) -> bool:
        """Run git as the user would, with the terminal and the hooks."""
        listed = ["--pathspec-file-nul", "--pathspec-from-file=-"] * bool(paths)
        given = os.fsencode("\0".join(f":(literal){name}" for name in paths)) if paths else None
        command = [str(git.program), "-C", git.folder, *words, *listed]
        return not subprocess.run(command, input=given).returncode

    merge = ["merge", "--no-edit", branch, *["--allow-unrelated-histories"] * (not base)]
    step = ["reset", "--keep", branch] if is_rewritten else merge
    if is_rewritten:
        replaced = git.must("log", "--format=%h %s", f"{tip}..HEAD")
        say(f"The tool has rewritten or dropped these, which stay in git's reflog:\n{replaced}")
    if not edited:
        return run(*step)
    # Git merges over no uncommitted edit, not even one that the branch holds.
    if not head:  # and it cannot stash before the first commit
        index = git.must("ls-files", "-z").split("\0")[:-1]
        if staged := [name for name in index if _has_secret(git.folder, name)]:
            raise _refusal(f"it would commit {quoted(staged)}. Unstage that first")
        if not (run("add", paths=edited) and run("commit", "-qm", "Start")):
            return False
        say(f"Your own {quoted(edited)} is in the commit Start. The branch's version wins over it.")
        return run(*merge, "-X", "theirs")
    before = git.ask("rev-parse", "refs/stash")
    run("stash", "push", "-qum", f"Before {branch}", paths=edited)
    if git.ask("rev-parse", "refs/stash") == before:  # it can fail after it has stashed
        return False
    if (is_taken := run(*step)) or git.ask("rev-parse", "-q", "--verify", "MERGE_HEAD"):
        say(f"Your own {quoted(edited)}, with any edits since the run began, is in git's stash.")
    else:
        run("stash", "pop", "-q", "--index")
    return is_taken


def has(git: Git, commit: str, ancestor: str) -> bool:
    return git.ask("merge-base", "--is-ancestor", "--end-of-options", ancestor, commit) is not None


def overlapping(names: Iterable[str], others: Iterable[str]) -> list[str]:
    """Return the files in `names` that cannot exist beside those in `others`."""
    files = {f"/{name.rstrip('/')}" for name in others}
    taken = files.union(*map(parents, files))
    return [n for n in names if f"/{n}" in taken or not files.isdisjoint(parents(f"/{n}"))]


def ignored_near(git: Git, names: Iterable[str]) -> list[str]:
    """Return the ignored files that share a top folder with any of `names`."""
    tops = {f":(literal){name.partition('/')[0]}" for name in names}
    return git.must("ls-files", "-zoi", "--exclude-standard", "--", *tops).split("\0")[:-1]


def _in_the_way(git: Git, fork: str, tip: str) -> list[str]:
    """Return the user's uncommitted files that the branch changes. Raise if one is not for git."""
    fields = git.must("diff-tree", "-r", "-z", "--name-status", fork, tip).split("\0")[:-1]
    changes = dict(zip(fields[1::2], fields[::2], strict=True))
    status = git.must("status", "--porcelain", "-z", "-uall", "--no-renames").split("\0")[:-1]
    paths = {name: f"{git.folder}/{name}" for name in (*changes, *(line[3:] for line in status))}
    there = {n for n, path in paths.items() if os.path.isfile(path) or os.path.islink(path)}
    edited = overlapping(sorted(there & {line[3:] for line in status}), changes)
    deleted = [name for name, how in changes.items() if how == "D" and name in there]
    precious = [name for name in edited if _has_secret(git.folder, name)]
    precious += [name for name in deleted if secrets.is_secret(paths[name])]
    if precious := sorted({*precious, *overlapping(ignored_near(git, changes), changes)}):
        why = f"the branch would replace or delete your {quoted(precious)}"
        raise _refusal(f"{why}. Move that away, repeat this command, and then move it back")
    return edited


def _has_secret(tree: str, name: str) -> bool:
    is_setting = name.startswith(".") and secrets.needs_scrubbing(f"{tree}/{name}")
    places = (f"/{name}", *parents(f"/{name}"))
    return is_setting or any(secrets.is_secret(tree + each) for each in places)


def _refusal(why: str) -> AuthctlError:
    return AuthctlError("sandbox", f"nothing was changed: {why}")
