"""Which binding and which project a folder belongs to. A git worktree counts as its repository."""

import os
from collections.abc import Container, Iterator

from authctl.common import worktrees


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
        entry = worktrees.git_folder_named_by(folder)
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
    """Return the repository of which `folder` is a worktree."""
    if (common := worktrees.common_folder(folder)) is None:
        return None
    return os.path.dirname(common) if os.path.basename(common) in (".git", ".bare") else common
