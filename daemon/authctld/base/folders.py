"""Which binding and which project a folder belongs to. A git worktree counts as its repository."""

import os
from collections.abc import Container, Iterator

_MAX_LINK = 8192  # bytes of a file that holds one path


def binding(cwd: str, bound: Container[str]) -> str | None:
    """The bound folder that decides for `cwd`."""
    nearest = next((folder for folder in _upwards(cwd) if folder in bound), None)
    for folder in _upwards(cwd):
        if folder == nearest:
            break  # the user has bound this folder itself
        if repository := _repository_of(folder):
            twin = repository + cwd.removeprefix(folder)
            theirs = next((each for each in _upwards(twin) if each in bound), None)
            # A binding that covers both, such as the home folder's, says nothing about the project.
            if theirs and theirs not in _upwards(folder):
                return theirs
    return nearest


def project_of(cwd: str) -> str:
    """The repository that `cwd` is in, or else `cwd`. A submodule is part of its parent."""
    for folder in _upwards(cwd):
        if repository := _repository_of(folder):
            return repository.partition("/.git/")[0]  # where git keeps submodules
        entry = _path_in(f"{folder}/.git", "gitdir: ")
        if os.path.exists(f"{folder}/.git/HEAD") or (entry and "/modules/" not in entry):
            return folder
    return cwd


def _upwards(path: str) -> Iterator[str]:
    path = path.rstrip("/")
    while path:
        yield path
        path = path.rpartition("/")[0]
    yield "/"


def _repository_of(folder: str) -> str | None:
    """Of a worktree. Anyone can write a `.git` file, so the repository must confirm it."""
    entry = _path_in(f"{folder}/.git", "gitdir: ")
    if entry is None or os.path.basename(listing := os.path.dirname(entry)) != "worktrees":
        return None
    # Not the entry's `commondir`: a download could bring an entry that names any repository.
    if _path_in(f"{entry}/gitdir") != os.path.join(os.path.realpath(folder), ".git"):
        return None
    common = os.path.dirname(listing)
    if not (os.path.isfile(f"{common}/HEAD") and os.path.isdir(f"{common}/objects")):
        return None
    return os.path.dirname(common) if os.path.basename(common) in (".git", ".bare") else common


def _path_in(file: str, prefix: str = "") -> str | None:
    try:
        if not os.path.isfile(file):
            return None
        with open(file, "rb") as opened:
            text = os.fsdecode(opened.read(_MAX_LINK)).rstrip()
        path = os.path.join(os.path.dirname(file), text.removeprefix(prefix))
        return os.path.realpath(path) if text.startswith(prefix) else None
    except (OSError, ValueError):
        return None
