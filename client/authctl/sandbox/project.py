"""Find, in a folder that the tool is given, the secrets and what the host runs by itself."""

import os
import stat
from collections.abc import Callable, Iterable, Iterator

from authctl.common.files import read
from authctl.sandbox import git, secrets
from authctl.sandbox.git import Git, Setting
from authctl.sandbox.view import Access, View, children, words

_SETTINGS = {
    *words(".claude .codex .cursor .envrc .gemini .idea .mcp.json .vscode"),
    *words(".amazonq .continue .kiro .opencode .roo .windsurf .aider.conf.yml"),
    *words("opencode.json opencode.jsonc .opencode.json .devcontainer .devcontainer.json"),
    *words(".zed .helix .exrc .nvimrc .nvim.lua .lazy.lua .dir-locals.el .ripgreprc"),
    *words(".githooks .husky .pre-commit-config.yaml .gitconfig .lefthook .lefthook.yml"),
    *words("lefthook.yml lefthook.yaml lefthook.toml lefthook.json lefthook-local.yml"),
    *words(".direnv mise.toml .mise.toml mise.local.toml .mise.local.toml"),
    *words(".bashrc .bash_profile .bash_login .profile .zshrc .zshenv .zprofile"),
}
_WORKSPACE = ".code-workspace"
GIT_SETTINGS = (*git.CONFIGS, "hooks", "commondir")  # in a git folder
WORKTREES = "/.claude/worktrees"  # of `claude -w`. They are work, and no settings
_RUN_A_PROGRAM = words("fsmonitor command cmd clean smudge process textconv helper driver program")
_NAMES = {*_SETTINGS, *GIT_SETTINGS, ".git"}


def has_notable_name(name: str) -> bool:
    return name in _NAMES or name.endswith(_WORKSPACE) or secrets.has_secret_name(name)


def is_settings(path: str, view: View) -> bool:
    """Whether the host would run what is at this path."""
    folder, name = os.path.split(path)
    if name in _SETTINGS or name.endswith(_WORKSPACE):
        return not is_in_a_package(path)
    if name in GIT_SETTINGS and git.is_git_folder(folder):
        return True
    if name == "commondir" and os.path.lexists(f"{folder}/HEAD"):
        return True  # it is about to make this a git folder, and must be written as a copy
    return (name == ".git" and not is_folder(path)) or name in view.programs.get(folder, ())


def needs(path: str, view: View) -> Access | None:
    """Return the restriction that a path needs for its name, or for what is there."""
    around = view.around(path)
    if around not in (Access.READ, Access.WRITE) or path in view.named:
        return None
    if secrets.is_secret(path) or is_socket(path):
        return Access.HIDDEN
    if not is_settings(path, view):
        return None
    if around is Access.WRITE:
        return Access.COPY
    return Access.COPY if any(map(secrets.needs_scrubbing, (path, *children(path)))) else None


def restrict(path: str, view: View) -> None:
    """Give a path the rule that it needs, and so too the files that it links to."""
    if path in view.rules or not (access := needs(path, view)):
        return
    is_git = os.path.basename(path) in GIT_SETTINGS
    if access is Access.COPY and view.around(path) is Access.READ:
        for file in filter(secrets.needs_scrubbing, (path, *children(path))):
            view.restrict(file, Access.HIDDEN)
    elif path.endswith("/.git") and os.path.isdir(path):
        view.rules[path] = access  # only the link. The folder is guarded where it is
    else:
        # A submodule's `.git` file names its git folder, so that must stay where it is.
        view.restrict(path, access, pin=is_git and not os.path.dirname(path).endswith("/.git"))
        _copy_linked(path, view)
    trees = os.path.dirname(path) + WORKTREES
    if view.rules.get(os.path.dirname(trees)) is Access.COPY and is_folder(trees):
        view.rules[trees] = Access.WRITE


def walk(root: str, view: View, enter: Callable[[str], bool]) -> Iterator[str]:
    """Yield the paths that may need a rule, outermost first.

    No folder is skipped by its name, since a tool could move a secret there for its next run.
    """
    ahead = [root]
    while ahead:
        if view.rules.get(folder := ahead.pop()) in (Access.COPY, Access.HIDDEN):
            ahead += filter(view.rules.get, [os.path.dirname(folder) + WORKTREES])
            continue
        try:
            entries = list(os.scandir(folder)) if enter(folder) else []
        except (FileNotFoundError, NotADirectoryError):
            continue
        except OSError:
            entries = None
        for entry in entries or ():
            name, is_notable = entry.name, has_notable_name(entry.name)
            if is_inner := entry.is_dir(follow_symlinks=False):
                ahead.append(entry.path)
            elif entry.is_symlink():
                view.names.add(name)
            if name == "authctld.lock" or (is_notable and not os.access(folder, os.X_OK)):
                entries = None
            elif is_notable or not (is_inner or entry.is_symlink() or entry.is_file()):
                yield entry.path
        if entries is None:  # a daemon's store, or a folder that the tool could open again
            hidden = folder if os.path.exists(folder) else os.path.dirname(folder)
            view.restrict(hidden, Access.HIDDEN, pin=False)
            yield hidden


def restrict_repository(tree: str, view: View, own: Git) -> None:
    """Guard what the config of a repository inside the project names."""
    config = read(f"{git.shared_folder(tree) or f'{tree}/.git'}/config").lower()
    if any(key in config for key in ("path", *_RUN_A_PROGRAM)):  # git takes 3 ms
        restrict_git_config(tree, view, own.at(tree).settings())


def restrict_git_config(top: str, view: View, settings: Iterable[Setting]) -> None:
    """Give the tool copies of the files that git's config names."""
    for _, origin, key, value in settings:
        if key.startswith("include") and key.endswith(".path"):
            beside = os.path.dirname(os.path.join(top, origin))
            view.restrict(os.path.join(beside, os.path.expanduser(value)), Access.COPY)
        elif key == "core.hookspath":
            view.restrict(hooks := os.path.join(top, os.path.expanduser(value)), Access.COPY)
            _copy_linked(hooks, view)
        elif key.endswith(_RUN_A_PROGRAM):
            paths = (os.path.join(top, word.strip("!\"'")) for word in value.split())
            for path in filter(os.path.isfile, paths):
                view.restrict(path, Access.COPY)


def hide_hard_links(roots: Iterable[str], view: View, more: Iterable[str]) -> None:
    """Hide other names of what is hidden, of the paths in `more`, and of the files in those."""
    hidden = [*more, *(path for path, how in view.rules.items() if how is Access.HIDDEN)]
    hidden = [path for path in hidden if not is_in_a_package(path)]
    files = filter(os.path.isfile, (p for path in hidden for p in (path, *children(path))))
    linked = {(info.st_dev, info.st_ino) for info in map(os.stat, files) if info.st_nlink > 1}
    for root in roots if linked else ():
        for folder, _, names in os.walk(root):
            for path in filter(os.path.lexists, (f"{folder}/{name}" for name in names)):
                if ((info := os.lstat(path)).st_dev, info.st_ino) in linked:
                    view.restrict(path, Access.HIDDEN)


def _copy_linked(folder: str, view: View) -> None:
    """Guard what a folder's links lead to, since a hook is often a link to a project's script."""
    for link in filter(os.path.islink, children(folder)):
        view.restrict(link, Access.COPY)


def is_in_a_package(path: str) -> bool:
    """Whether a package manager owns it. The host opens no project there."""
    return "/node_modules/" in path or "/site-packages/" in path


def is_replaceable(path: str) -> bool:
    """Whether the tool may delete a file although it was not shown the whole of it."""
    return git.is_config(path) or is_in_a_package(path)


def is_folder(path: str) -> bool:
    return os.path.isdir(path) and not os.path.islink(path)


def is_socket(path: str) -> bool:
    try:
        return stat.S_ISSOCK(os.lstat(path).st_mode)
    except OSError:
        return False
