"""Recognise git's worktrees, for folder bindings and for the sandbox alike."""

import os

from authctl.common.files import read


def git_folder_named_by(tree: str) -> str | None:
    """Return the folder that the `.git` file in `tree` names. Anyone could have written that."""
    if not (pointer := read(f"{tree}/.git")).startswith("gitdir: ") or "\0" in pointer:
        return None
    return os.path.realpath(os.path.join(tree, pointer.removeprefix("gitdir: ").strip()))


def is_entry(git_folder: str) -> bool:
    """Whether this is the folder in which a repository keeps one worktree's state."""
    return os.path.basename(os.path.dirname(git_folder)) == "worktrees"


def holder_of(entry: str) -> str:
    """Return the git folder that an entry is in."""
    # Not the entry's `commondir`: a download could bring an entry that names any repository.
    return os.path.dirname(os.path.dirname(entry))


def tree_of(entry: str) -> str:
    pointer = read(f"{entry}/gitdir").strip().replace("\0", "")
    return os.path.realpath(os.path.dirname(os.path.join(entry, pointer)))


def common_folder(tree: str) -> str | None:
    """Return the git folder of the repository that confirms `tree` as one of its worktrees."""
    entry = git_folder_named_by(tree)
    if not entry or not is_entry(entry) or tree_of(entry) != os.path.realpath(tree):
        return None
    return common if is_git_folder(common := holder_of(entry)) else None


def is_git_folder(folder: str) -> bool:
    return all(os.path.exists(f"{folder}/{name}") for name in ("HEAD", "objects", "refs"))
