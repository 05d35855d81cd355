"""Find, in a folder that the tool is given, the secrets and what the host runs by itself."""

import os
import re
import select
import subprocess
from collections.abc import Callable, Iterator
from typing import NamedTuple

from authctl.common import worktrees
from authctl.common.files import read
from authctl.errors import AuthctlError
from authctl.sandbox import programs
from authctl.sandbox.view import Access, View, holds_key, parents, words

# At the top of the working folder these cannot be made either, which takes a placeholder each.
RESERVED = (".claude", ".codex", ".cursor", ".envrc", ".gemini", ".idea", ".mcp.json", ".vscode")
_SETTINGS = {
    *RESERVED,
    *words(".amazonq .continue .kiro .opencode .roo .windsurf .aider.conf.yml"),
    *words("opencode.json opencode.jsonc .opencode.json .devcontainer .devcontainer.json"),
    *words(".zed .helix .exrc .nvimrc .nvim.lua .lazy.lua .dir-locals.el .ripgreprc"),
    *words(".githooks .husky .pre-commit-config.yaml .gitconfig .lefthook .lefthook.yml"),
    *words("lefthook.yml lefthook.yaml lefthook.toml lefthook.json lefthook-local.yml"),
    *words(".direnv mise.toml .mise.toml mise.local.toml .mise.local.toml"),
    *words(".bashrc .bash_profile .bash_login .profile .zshrc .zshenv .zprofile"),
}
_SECRETS = {
    *words(".dev.vars .flaskenv secrets.toml .secrets.toml .netrc .pypirc .git-credentials"),
    *words(".aws .azure .gnupg .ssh .password-store .vault-token"),
    *words(".credentials.json .claude.json application_default_credentials.json"),
}
_SECRET_STARTS, _SECRET_ENDS = (".env", "gha-creds-"), (".env", ".authctl")
_TEMPLATE_ENDS = (".example", ".sample", ".template", ".dist")  # hidden only if they hold a key
_NAMES = {*_SETTINGS, *_SECRETS, ".npmrc", ".git", "site-packages"}
_ENDS = (*_SECRET_ENDS, ".code-workspace")
_RUN_A_PROGRAM = words("fsmonitor command cmd clean smudge process textconv helper driver program")
_GIT_PATIENCE = 10


class Found(NamedTuple):
    secrets: list[str]
    settings: list[str]  # and `.git`, where that is a file or a link
    git_folders: list[str]
    site_packages: list[str]


def walk(root: str, enter: Callable[[str], bool]) -> Found:
    """No folder is skipped by its name, since a tool could move a secret there for its next run."""
    found, ahead = Found([], [], [], []), [root]
    while ahead:
        if not enter(folder := ahead.pop()):
            continue
        try:
            with os.scandir(folder) as listing:
                entries = {entry.name: entry for entry in listing}
        except (FileNotFoundError, NotADirectoryError):
            continue
        except OSError:  # the tool could make it readable again
            found.secrets.append(folder if os.path.exists(folder) else os.path.dirname(folder))
            continue
        if "authctld.lock" in entries:
            found.secrets.append(folder)
        if "HEAD" in entries and ("refs" in entries or "commondir" in entries):
            found.git_folders.append(folder)
        for name, entry in entries.items():
            if name in _NAMES or name.startswith(_SECRET_STARTS) or name.endswith(_ENDS):
                _sort(entry, found)
            if entry.is_dir(follow_symlinks=False):
                ahead.append(entry.path)
    return found


def _sort(entry: os.DirEntry[str], found: Found) -> None:
    name, path = entry.name, entry.path
    if not os.access(folder := os.path.dirname(path), os.X_OK):  # the tool could open it again
        found.secrets.append(folder)
    elif name == ".npmrc" or name.endswith(_TEMPLATE_ENDS):
        found.secrets.extend(filter(holds_key, [path]))
    elif name in _SECRETS or name.startswith(_SECRET_STARTS) or name.endswith(_SECRET_ENDS):
        is_venv = os.path.exists(f"{path}/pyvenv.cfg")  # some are named `.env`
        found.secrets.extend([] if is_venv else [path])
    if name in _SETTINGS or name.endswith(".code-workspace"):
        found.secrets.extend(filter(holds_key, [path, *children(path)]))
        if "/node_modules/" not in path and "/site-packages/" not in path:
            found.settings.append(path)
    elif name == ".git" and not entry.is_dir(follow_symlinks=False):
        found.settings.append(path)
    elif name == "site-packages":
        found.site_packages.append(path)


def restrict(root: str, view: View, own_git: str) -> Found:
    """`own_git` is a mount in every run, so no secret can have been moved into its bulk."""
    skipped = {f"{own_git}/{name}" for name in ("objects", "refs", "logs", "lfs")}
    found = walk(root, enter=lambda folder: folder not in skipped)
    for path in found.secrets:
        view.hide(path, pin=False)
    for path in found.settings:
        if os.path.basename(path) == ".git" and os.path.isdir(path):
            _protect_repository(os.path.realpath(path), view)
            view.guard_links(path)
        else:
            _protect_with_links(path, view, pin=False)
    for folder in found.git_folders:
        _protect_repository(folder, view)
    for git in (path for path in (*found.settings, *found.git_folders) if path.endswith("/.git")):
        tree = os.path.dirname(git)
        if view.access(tree) is Access.WRITE and tree != os.getcwd():
            config = read(f"{shared_git_folder(tree) or git}/config").lower()
            if any(key in config for key in ("path", *_RUN_A_PROGRAM)):  # git takes 3 ms
                protect_git_config(tree, view, ask_git(tree, view))
    return found


def is_repository(folder: str) -> bool:
    return os.path.isfile(f"{folder}/.git") or os.path.exists(f"{folder}/.git/HEAD")


def hide_hard_links(roots: list[str], view: View, secrets: list[str]) -> None:
    """Of what is hidden, of `secrets`, and of the files in those."""
    secrets = secrets + [path for path, how in view.rules.items() if how is Access.HIDDEN]
    files = filter(os.path.isfile, (p for path in secrets for p in (path, *children(path))))
    linked = {(info.st_dev, info.st_ino) for info in map(os.stat, files) if info.st_nlink > 1}
    for root in roots if linked else ():
        for folder, _, names in os.walk(root):
            for path in filter(os.path.lexists, (f"{folder}/{name}" for name in names)):
                if ((info := os.lstat(path)).st_dev, info.st_ino) in linked:
                    view.hide(path)


def shared_git_folder(root: str) -> str | None:
    """Return the git folder of a worktree or submodule, if that folder names `root` as its own.

    A `.git` file alone could have been written by anyone, to be shown another repository.
    """
    if not (folder := worktrees.git_folder_named_by(root)) or worktrees.is_entry(folder):
        return worktrees.common_folder(root)
    named = re.search(r"(?m)^\s*worktree = ([^\0\n]+)", read(f"{folder}/config"))
    is_own = named and os.path.realpath(os.path.join(folder, named[1])) == root
    return folder if is_own and worktrees.is_git_folder(folder) else None


def ask_git(folder: str, view: View) -> "subprocess.Popen[bytes] | None":
    """Start listing the config, for `protect_git_config`."""
    if not (git := programs.trusted("git", view)):
        return None
    command = [git, "-C", folder, "config", "--list", "--null", "--show-scope", "--show-origin"]
    quiet = subprocess.DEVNULL
    return subprocess.Popen(command, stdin=quiet, stdout=subprocess.PIPE, stderr=quiet)


def protect_git_config(
    folder: str, view: View, git: "subprocess.Popen[bytes] | None"
) -> dict[str, str]:
    """Protect the files that git's config names. Returns the user's own settings."""
    if git is None or git.stdout is None:
        return {}
    with git:
        if not select.select([git.stdout], [], [], _GIT_PATIENCE)[0]:  # it may include a pipe
            git.kill()
        output = git.communicate()[0]
    if git.returncode not in (0, 128):  # with 128, git does not work there for the host either
        message = f"git cannot list its config in {folder}, so its hooks cannot be protected"
        raise AuthctlError("sandbox", message, "git config --list --show-scope")
    top = next(filter(is_repository, (folder, *parents(folder))), folder)
    fields, own = os.fsdecode(output).split("\0"), {}
    for scope, origin, setting in zip(fields[::3], fields[1::3], fields[2::3], strict=False):
        key, _, value = setting.partition("\n")
        if scope == "global":
            own[key] = value
        if key.startswith("include") and key.endswith(".path"):
            beside = os.path.dirname(os.path.join(top, origin.removeprefix("file:")))
            view.protect(os.path.join(beside, os.path.expanduser(value)), text="")
        elif key == "core.hookspath":
            _protect_with_links(os.path.join(top, os.path.expanduser(value)), view)
        elif key.endswith(_RUN_A_PROGRAM):
            paths = (os.path.join(top, word.strip("!\"'")) for word in value.split())
            for path in filter(os.path.isfile, paths):
                view.protect(path)
    return own


def _protect_repository(folder: str, view: View) -> None:
    if view.access(folder) is not Access.WRITE:
        return
    is_worktree = worktrees.is_entry(folder)
    if is_worktree and view.access(worktrees.tree_of(folder)) is not Access.WRITE:
        view.protect(folder)  # or `git worktree prune` would take it for abandoned
        return
    # Git takes its config and hooks from the folder that this file names.
    view.protect(f"{folder}/commondir", text=".\n")
    common = os.path.dirname(os.path.dirname(folder)) if is_worktree else folder
    if "worktreeconfig" in read(f"{common}/config").lower():
        view.protect(f"{folder}/config.worktree", text="")
    if is_worktree:
        view.protect(f"{folder}/gitdir", text="")
        return
    view.protect(f"{folder}/config", text="")
    _protect_with_links(f"{folder}/hooks", view)


def _protect_with_links(path: str, view: View, pin: bool = True) -> None:
    """A hook is often a link to a script among the project's files."""
    view.protect(path, pin=pin)
    for link in filter(os.path.islink, children(path)):
        view.protect(link)


def children(folder: str) -> Iterator[str]:
    try:
        return (f"{folder}/{name}" for name in os.listdir(folder))
    except OSError:
        return iter(())
