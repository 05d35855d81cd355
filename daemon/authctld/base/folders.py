"""Which binding and which project a folder belongs to. A git worktree counts as its repository."""

import os
import re
from collections.abc import Iterator

from authctl.common import worktrees
from authctl.common.files import read


def deciding(cwd: str) -> Iterator[tuple[str, str | None]]:
    """Yield each folder whose binding would cover `cwd`, the nearest first.

    Beside it is the worktree that leads there, if its repository does not confirm it. That one may
    have been moved or copied, or be a download that only says so.
    """
    for folder in upwards(cwd):
        yield folder, None
        entry = worktrees.git_folder_named_by(folder) if _has_git(folder) else None
        if entry and worktrees.is_entry(entry):
            repository = _repository(worktrees.holder_of(entry))
            doubted, own = None if worktrees.common_folder(folder) else folder, set(upwards(folder))
            # A binding that covers both, such as the home folder's, says nothing about the project.
            twins = upwards(repository + cwd.removeprefix(folder))
            yield from ((twin, doubted) for twin in twins if twin not in own)


def project_of(cwd: str) -> str:
    """The repository that `cwd` is in, or else `cwd`. A submodule is part of its parent."""
    for folder in filter(_has_git, upwards(cwd)):
        if common := worktrees.common_folder(folder):
            return _repository(common).partition("/.git/")[0]  # where git keeps submodules
        entry = worktrees.git_folder_named_by(folder)
        if os.path.exists(f"{folder}/.git/HEAD") or (entry and "/modules/" not in entry):
            return folder
    return cwd


def remote_of(project: str) -> str:
    """Return a repository's remote as `host/path`, the same for ssh and https, or else ""."""
    files = (f"{project}/{git}config" for git in (".git/", ".bare/", ""))
    text = next(filter(None, (read(file, 256 * 1024) for file in files)), "")
    urls = dict(reversed(re.findall(r'\[remote "([^"]*)"\][^[]*?\burl\s*=\s*"?([^\s"]+)', text)))
    url = urls.get("origin") or next(reversed(urls.values()), "")
    # What stands before the last @ may be a token, and so may a query.
    found = re.match(r"\w[\w+]*://(?:.*@)?([\w.-]+)(?::\d*)?/([^?#]+)", url) or re.match(
        r"(?:[^/]*@)?([\w.-]+):(?!//)([^?#]+)", url
    )
    return f"{found[1].lower()}/{found[2].strip('/').removesuffix('.git')}"[:256] if found else ""


def upwards(path: str) -> Iterator[str]:
    path = path.rstrip("/")
    while path:
        yield path
        path = path.rpartition("/")[0]
    yield "/"


def _has_git(folder: str) -> bool:
    """Say whether it holds a `.git`. Most do not, and this is the quickest way to find out."""
    return "\0" not in folder and os.access(f"{folder}/.git", os.F_OK)


def _repository(common: str) -> str:
    """Return the repository that has this git folder."""
    return os.path.dirname(common) if os.path.basename(common) in (".git", ".bare") else common
