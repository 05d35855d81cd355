"""Decide what a sandbox shows: the system, the tool, the working folder and what was allowed."""

import contextlib
import os
import sys
from collections.abc import Iterator, Sequence
from importlib.machinery import PathFinder
from typing import NamedTuple

from authctl.common import places
from authctl.errors import AuthctlError
from authctl.sandbox import programs, project
from authctl.sandbox.project import Found
from authctl.sandbox.view import Access, View, holds_key, is_within, resolve

OWN_FOLDER = "/run/authctl"  # inside the sandbox
HOME = f"{OWN_FOLDER}/home"  # not at the real path, or bubblewrap would follow the tool's links
_SYSTEM = (
    "/usr /bin /sbin /lib /lib32 /lib64 /etc /etc/resolv.conf /sys/devices/system/cpu"
    " /sys/fs/cgroup /nix/store /run/current-system /home/linuxbrew/.linuxbrew"
)
_KERNEL = ("/proc", "/dev", "/sys/kernel", "/sys/firmware", OWN_FOLDER)
_SYSTEM_SETTINGS = ("/etc", "/usr/local/etc")
_SETS_VARIABLES = ("environment", "profile", "bash.bashrc", "bashrc", "zsh", "fish", "claude-code")
_CREDENTIALS = (
    "~/.aws ~/.azure ~/.config/gcloud ~/.config/anthropic ~/.claude.json ~/.ssh ~/.gnupg"
    " ~/.password-store ~/.config/op ~/.vault-token ~/.netrc ~/.git-credentials"
)
_CREDENTIAL_VARIABLES = (
    "ANTHROPIC_CONFIG_DIR ANTHROPIC_IDENTITY_TOKEN_FILE AWS_CONFIG_FILE AWS_SHARED_CREDENTIALS_FILE"
    " AWS_WEB_IDENTITY_TOKEN_FILE AZURE_CLIENT_CERTIFICATE_PATH AZURE_CONFIG_DIR CLOUDSDK_CONFIG"
    " AZURE_FEDERATED_TOKEN_FILE GNUPGHOME GOOGLE_APPLICATION_CREDENTIALS PASSWORD_STORE_DIR"
)
# What the host runs by itself. In a repository of dotfiles, these are links into the folder.
_START_UP = (
    "~/.bashrc ~/.bash_profile ~/.bash_login ~/.bash_aliases ~/.bash_logout ~/.profile ~/.zshenv"
    " ~/.zshrc ~/.zprofile ~/.zlogin ~/.config/fish ~/.gitconfig ~/.config/git ~/.config/systemd"
    " ~/.local/share/systemd ~/.config/autostart ~/.config/environment.d ~/.config/direnv"
    " ~/.tmux.conf ~/.vimrc ~/.config/nvim ~/.claude/settings.json ~/.claude/hooks ~/bin"
    " ~/.local/bin /etc /boot /usr/bin /usr/sbin /usr/lib /usr/local/bin /usr/local/lib /var/spool"
)
CERTIFICATE_VARIABLES = (
    "CURL_CA_BUNDLE GIT_SSL_CAINFO NODE_EXTRA_CA_CERTS PIP_CERT REQUESTS_CA_BUNDLE SSL_CERT_DIR"
    " SSL_CERT_FILE"
)


class Request(NamedTuple):
    command: Sequence[str]
    allow: Sequence[str] = ()
    allow_read: Sequence[str] = ()
    profile_files: Sequence[str] = ()  # from which a profile takes its credential
    command_files: Sequence[str] = ()  # that the daemon's commands name
    trusted_paths: Sequence[str] = ()  # from which the daemon takes programs and certificates


class Plan(NamedTuple):
    folder: str
    project: str  # the same for all of a repository's worktrees
    view: View
    found: dict[str, Found]  # by writable folder
    allowed: list[str]  # as the user named them, even if they are links
    git_settings: dict[str, str]


def interpreter() -> str:
    """Ours, outside its virtual environment. It runs the sandbox's first process."""
    return os.path.realpath(getattr(sys, "_base_executable", sys.executable))


def plan(request: Request) -> Plan:
    folder, view, private = os.getcwd(), View(), _private()
    common = project.shared_git_folder(folder)
    for path in _SYSTEM.split():
        view.show(path)
    roots = []
    for path in filter(None, (folder, common)):
        _check_working_folder(path, private)
        roots.append(view.show(path, Access.WRITE))
    allowed = _allow(request, view, private)
    roots += view.named
    _protect_our_code(view)
    git = project.ask_git(folder, view)
    roots += programs.show_for(request.command, view)
    for path in (interpreter(), *{f"{sys.base_prefix}/{lib}" for lib in ("lib", sys.platlibdir)}):
        view.show(path)
    for path in _in_variables(CERTIFICATE_VARIABLES):
        if not view.may_be_planted(path):
            view.show(path)
    roots = list(dict.fromkeys(filter(os.path.isdir, roots)))

    _protect_what_the_host_runs(folder, view, request)
    system_secrets = list(_system_secrets())
    git_settings = project.protect_git_config(folder, view, git)
    found = {root: project.restrict(root, view, common or f"{folder}/.git") for root in roots}
    for path in (*private, *_credentials(), *request.profile_files, *system_secrets):
        view.hide(path)
    for path in request.command_files:  # a script, or the file in `cat FILE`; but not `cat`
        if any(is_within(_real(path), root) for root in roots):
            view.hide(path)
    secrets = [*request.profile_files, *private, *_credentials()]
    project.hide_hard_links(roots, view, [p for p in secrets if p not in _KERNEL])
    for packages in (path for each in found.values() for path in each.site_packages):
        _protect_linked_packages(packages, view)
    found = {root: found[root] for root in roots if root in view.writable}
    repository = (common or folder).removesuffix("/.git")
    return Plan(folder, repository, view, found, allowed, git_settings)


def _allow(request: Request, view: View, private: dict[str, str]) -> list[str]:
    given = [("--allow-read", os.path.expanduser(path)) for path in request.allow_read]
    given += [("--allow", os.path.expanduser(path)) for path in request.allow]
    files = set(map(_real, request.profile_files))
    for flag, path in given:
        if not os.path.exists(path):
            raise AuthctlError("sandbox", f"{flag} {path}: there is no such file or folder")
        real = view.show(path, access := Access.WRITE if flag == "--allow" else Access.READ)
        # A folder may hold a profile's file, which is then hidden.
        exposed = "a profile's credential" if real in files else _overlap(real, private)
        if exposed:
            message = f"{flag} {path} would expose {exposed}. Name a narrower path"
            raise AuthctlError("sandbox", message)
        view.rules[real] = access
        view.named.add(real)
    for flag, path in given:
        real, links = resolve(path)
        if any(view.may_be_planted(os.path.dirname(link)) for link in links):
            message = f"{flag} {path} follows a link that a tool could have changed"
            raise AuthctlError("sandbox", f"{message}. If you mean {real}, name that")
    pairs = (os.path.split(os.path.abspath(path)) for _, path in given)
    return [os.path.join(_real(above), name) for above, name in pairs]


def _protect_what_the_host_runs(folder: str, view: View, request: Request) -> None:
    for path in _START_UP.split():
        view.protect(os.path.expanduser(path))
    searched = (*os.get_exec_path(), *os.environ.get("LD_LIBRARY_PATH", "").split(":"))
    for path in sorted(set(map(os.path.abspath, (*searched, *request.trusted_paths)))):
        if os.path.isdir(os.path.dirname(path)) and _real(path) not in view.writable:
            view.protect(path)
    for path in request.profile_files:  # one of Google's can name a program
        if not os.path.exists(path):
            view.protect(path)
    for name in project.RESERVED:
        view.protect(f"{folder}/{name}")
    if not os.path.exists(f"{folder}/.git/HEAD"):
        view.protect(f"{folder}/.git")


def _private() -> dict[str, str]:
    """What no flag can expose, and its description."""
    claude = _in_variables("CLAUDE_CONFIG_DIR CLAUDE_SECURESTORAGE_CONFIG_DIR")
    logins = [
        os.path.expanduser(f"{folder}/.credentials.json") for folder in ("~/.claude", *claude)
    ]
    groups = {
        "authctl's state": [places.state_dir(), "~/.local/state/authctl"],
        "authctl's config": [places.config_file(), "~/.config/authctl"],
        "authctl's socket": [places.socket_path(), places.own_socket()],
        "the keyring": ["~/.local/share/keyrings", "~/.local/share/kwalletd"],
        "Claude Code's login": list(filter(os.path.exists, logins)),
        "the system's own files": list(_KERNEL),
    }
    return {_real(path): what for what, paths in groups.items() for path in paths}


def _credentials() -> list[str]:
    return [*map(os.path.expanduser, _CREDENTIALS.split()), *_in_variables(_CREDENTIAL_VARIABLES)]


def _overlap(path: str, private: dict[str, str]) -> str | None:
    for other, what in private.items():
        if is_within(other, path) or (is_within(path, other) and not is_within(path, "/dev/shm")):
            return f"{what} ({other})"
    return None


def _check_working_folder(folder: str, private: dict[str, str]) -> None:
    if is_within(_real("~"), folder):
        exposed: str | None = "your whole home folder"
    elif not (exposed := _overlap(folder, private)):
        paths = map(_real, (*_credentials(), *_START_UP.split()))
        exposed = next((path for path in paths if is_within(folder, path)), None)
    if exposed:
        message = f"a sandbox in {folder} would expose {exposed}. Change to a project's folder"
        raise AuthctlError("sandbox", message)


def _protect_our_code(view: View) -> None:
    client = _real(os.path.dirname(places.__file__) + "/..")
    daemon = PathFinder.find_spec("authctld")
    imports = list(map(_real, sys.path[0 if sys.flags.safe_path else 1 :]))
    # A project may lie inside a folder of PYTHONPATH, but not inside any other of ours.
    added = list(map(_real, os.environ.get("PYTHONPATH", "").split(os.pathsep)))
    code = [client, interpreter(), *(path for path in imports if path not in added)]
    code += map(_real, (daemon and daemon.submodule_search_locations) or ())
    code += [_real(sys.prefix)] * (sys.prefix != sys.base_prefix)
    for root in view.writable:
        if root in imports or any(is_within(root, path) for path in code):
            raise AuthctlError(
                "sandbox",
                f"authctl loads its own code from {root}, so a tool must not write there. "
                "Use another folder, take it out of PYTHONPATH, or install authctl elsewhere",
            )
    for path in sorted(filter(os.path.exists, {*code, *imports, sys.executable, sys.argv[0]})):
        view.protect(path)


def _protect_linked_packages(theirs: str, view: View) -> None:
    """uv installs by hard link, so a project's copy of a package may be the very one we run."""
    for ours in (path for path in sys.path if path.endswith("/site-packages")):
        for package in project.children(ours) if view.access(theirs) is Access.WRITE else ():
            twin = theirs + package.removeprefix(ours)
            if os.path.exists(twin) and not twin.endswith((".dist-info", "__pycache__")):
                files = (f"{top}/{name}" for top, _, names in os.walk(package) for name in names)
                sample = next((file for file in files if not file.endswith(".pyc")), package)
                with contextlib.suppress(OSError):
                    if os.path.samefile(sample, theirs + sample.removeprefix(ours)):
                        view.protect(twin)


def _system_secrets() -> Iterator[str]:
    """Root owns /etc/shadow and the host's keys, so it needs no capability to read them."""
    ahead = list(filter(os.path.isdir, _SYSTEM_SETTINGS))
    scripts = tuple(f"{folder}/{name}" for folder in ahead for name in _SETS_VARIABLES)
    while ahead:
        try:
            entries = [entry for entry in os.scandir(ahead.pop()) if not entry.is_symlink()]
            for entry in entries:
                if not (info := entry.stat()).st_mode & 0o004:
                    if info.st_size and os.access(entry, os.X_OK if entry.is_dir() else os.R_OK):
                        yield entry.path
                elif entry.is_dir():
                    ahead.append(entry.path)
                elif entry.path.startswith(scripts) and holds_key(entry.path):
                    yield entry.path
        except (FileNotFoundError, PermissionError):  # so the tool cannot read it either
            continue


def _in_variables(names: str) -> list[str]:
    return [os.path.expanduser(os.environ[name]) for name in names.split() if os.environ.get(name)]


def _real(path: str) -> str:
    return resolve(os.path.expanduser(path))[0]
