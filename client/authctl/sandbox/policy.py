"""Decide what a sandbox shows: the system, the tool, the working folder and what was allowed."""

import contextlib
import os
import re
import sys
from collections.abc import Callable, Iterator, Sequence
from importlib.machinery import PathFinder
from typing import NamedTuple

from authctl.common import places
from authctl.common.files import read
from authctl.errors import AuthctlError
from authctl.sandbox import git, programs, project, secrets
from authctl.sandbox.changes import Changes
from authctl.sandbox.syscalls import landlock_guards_sockets
from authctl.sandbox.view import (
    OWN_FOLDER,
    Access,
    View,
    children,
    is_too_wide,
    is_within,
    parents,
    real_path,
    resolve,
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
# What a toolchain, the terminal or TLS reads, at its usual place or through a variable.
_TOOLCHAINS = "/etc /etc/resolv.conf /etc/localtime ~/.rustup ~/.terminfo ~/.inputrc"
TOOLCHAIN_VARIABLES = (
    "CURL_CA_BUNDLE GIT_SSL_CAINFO NODE_EXTRA_CA_CERTS PIP_CERT REQUESTS_CA_BUNDLE SSL_CERT_DIR"
    " SSL_CERT_FILE TERMINFO TERMINFO_DIRS LOCALE_ARCHIVE TZDIR RUSTUP_HOME GOROOT JAVA_HOME"
    " PYENV_ROOT GIT_EXEC_PATH GIT_TEMPLATE_DIR NPM_CONFIG_CAFILE"
)


class Request(NamedTuple):
    command: Sequence[str]
    allow: Sequence[str] = ()
    allow_read: Sequence[str] = ()
    profile_files: Sequence[str] = ()  # from which a profile takes its credential
    command_files: Sequence[str] = ()  # that the daemon's commands name
    trusted_paths: Sequence[str] = ()  # from which the daemon takes programs and certificates
    program_folders: Sequence[str] = ()  # the daemon's PATH


def interpreter() -> str:
    """Return our Python, outside its virtual environment. It runs the first process."""
    return os.path.realpath(getattr(sys, "_base_executable", sys.executable))


class Plan:
    """What one sandbox will show. Making it, and `finish`, refuse bad input and change no file."""

    def __init__(self, request: Request, warn: Callable[[str], None]) -> None:
        self._request, self._warn, self._private = request, warn, _private()
        self.view = view = programs.system()
        self.folder, self.changes = os.getcwd(), Changes()
        self.has_landlock, self.is_clone = landlock_guards_sockets(), False
        runs = f"{os.path.realpath(places.state_dir())}/sandboxes/runs"
        self.scratch = f"{runs}/{os.urandom(4).hex()}"  # this run's own folder
        top = git.top_of(self.folder)
        self.top = top if top and not self._exposed_by(top) else self.folder
        self.git_folder = git.shared_folder(self.top) or f"{self.top}/.git"
        self.roots: list[str] = []  # the folders that are searched for secrets, and watched
        for path in (self.top, *filter(None, [git.shared_folder(self.top)])):
            if exposed := self._exposed_by(path):
                message = f"a sandbox in {path} would expose {exposed}"
                raise AuthctlError("sandbox", f"{message}. Change to a project's folder")
            self.roots.append(view.show(path, Access.WRITE))
        self._allow()
        _protect_our_code(view)
        self.git = git.Git(programs.trusted("git", view), self.top)
        self.settings = self.git.settings()
        self.roots += programs.show_for(request.command, view)
        for path in (interpreter(), *(f"{sys.base_prefix}/{n}" for n in ("lib", sys.platlibdir))):
            view.show(path)
        for path in (*_TOOLCHAINS.split(), *_in_variables(TOOLCHAIN_VARIABLES)):
            self.offer(path, search=False)
        self._show_arguments()
        self.remotes = [each.value for each in self.settings if git.is_remote(each.key)]
        for url in self.remotes:
            path = os.path.join(self.top, url.removeprefix("file://"))
            self.offer(next(filter(git.is_git_folder, (path, f"{path}.git")), f"{path}/.git"))
        for objects in git.borrowed(self.git_folder):
            self.offer(objects, search=False)
        # A local remote has no files that the user saves, and only a URL there could gain a token.
        self.shows_other_work = any(
            not git.is_git_folder(root) or "url" in read(f"{root}/config")
            for root in {*self.roots} - {self.top, self.git_folder}
        )

    def offer(self, path: str, *, search: bool = True) -> bool:
        """Show what the user's command or settings name, unless a tool or a secret is behind it."""
        real = real_path(path)
        if not os.path.exists(real) or self.view.may_be_planted(os.path.expanduser(path)):
            return False
        if is_too_wide(real) or _overlap(real, self._private) or secrets.is_secret(real):
            return False
        if any(is_within(real, real_path(each)) for each in _credentials()):
            return False
        if search and not self.view.access(real):
            self.roots.append(real)
        return bool(self.view.show(os.path.expanduser(path)))

    def offer_or_warn(self, path: str) -> None:
        if not (self.view.access(real_path(path)) or self.offer(path)):
            self._warn(
                f"the sandbox does not show {path}, which may hold secrets. See --allow-read"
            )

    def watches(self, path: str) -> bool:
        """Whether the tool is shown the host's file at this path, and it must be guarded."""
        if self.is_clone and is_within(path, self.top):
            return any(is_within(path, each) for each in self.view.named - {self.top})
        # Our git folder is pinned in every run, so no secret can have been moved into its bulk.
        return f"{path}/".startswith(self._inside) and not f"{path}/".startswith(self._bulk)

    def watch(self, folder: str) -> bool:
        if is_watched := self.watches(folder):
            self.changes.watch(folder)
        return is_watched

    def finish(self) -> None:
        """Hide the secrets in all that is shown, and guard what the host runs."""
        view, request = self.view, self._request
        folders = set(filter(os.path.isdir, self.roots))
        self.roots = sorted(f for f in folders if folders.isdisjoint(parents(f)))
        self._inside = tuple(f"{root}/" for root in self.roots)
        self._bulk = tuple(f"{self.git_folder}/{name}/" for name in ("objects", "logs", "lfs"))
        for path in request.command_files:  # a script, or the file in `cat FILE`; but not `cat`
            is_secret = self.watches(real_path(path)) or not os.access(path, os.X_OK)
            view.restrict(path, Access.HIDDEN if is_secret else Access.READ)
        known = [*request.profile_files, *self._private, *_credentials()]
        self.credentials = set(map(real_path, (*known, *request.command_files)))
        for path in (*known, *_system_secrets()):
            view.restrict(path, Access.HIDDEN)
        self._protect_what_the_host_runs()
        trees = []
        for root in self.roots:
            for path in project.walk(root, view, self.watch):
                project.restrict(path, view)
                trees += [os.path.dirname(path)] * path.endswith("/.git")
        for tree in (tree for tree in trees if tree != self.top and tree.startswith(self._inside)):
            project.restrict_repository(tree, view, self.git)
        project.hide_hard_links(self.roots, view, (p for p in known if p not in _KERNEL))
        for venv in (f"{self.top}/.venv", *_in_variables("VIRTUAL_ENV")):
            for version in children(f"{venv}/lib"):
                _protect_linked_packages(f"{version}/site-packages", view)

    def _allow(self) -> None:
        request, view = self._request, self.view
        given = [("--allow-read", os.path.expanduser(path)) for path in request.allow_read]
        given += [("--allow", os.path.expanduser(path)) for path in request.allow]
        files = set(map(real_path, request.profile_files))
        for flag, path in given:
            if not os.path.exists(path):
                raise AuthctlError("sandbox", f"{flag} {path}: there is no such file or folder")
            real = view.show(path, access := Access.WRITE if flag == "--allow" else Access.READ)
            # A folder may hold a profile's file, which is then hidden.
            exposed = "a profile's credential" if real in files else _overlap(real, self._private)
            if exposed:
                message = f"{flag} {path} would expose {exposed}. Name a narrower path"
                raise AuthctlError("sandbox", message)
            view.rules[real] = access
            view.named.add(real)
            self.roots.append(real)
        for flag, path in given:
            real, links = resolve(path)
            if any(view.may_be_planted(os.path.dirname(link)) for link in links):
                message = f"{flag} {path} follows a link that a tool could have changed"
                raise AuthctlError("sandbox", f"{message}. If you mean {real}, name that")

    def _show_arguments(self) -> None:
        for word in self._request.command[1:]:
            path = re.sub(r"^--?[\w-]+=", "", word)
            is_path = path.startswith(("/", "../")) and not path.startswith(("/dev/", "/proc/"))
            if not is_path or self.view.access(real := real_path(path)):
                continue
            if os.path.exists(real):
                self.offer_or_warn(path)
            elif (folder := os.path.dirname(real)) != "/" and os.path.isdir(folder):
                self._warn(
                    f"the tool cannot make {path} on the host, unless you --allow its folder"
                )

    def _protect_what_the_host_runs(self) -> None:
        view, request = self.view, self._request
        for path in (*map(os.path.expanduser, _START_UP.split()), *request.trusted_paths):
            view.restrict(path, Access.READ)
        folders = list(map(os.path.abspath, (*os.get_exec_path(), *request.program_folders)))
        for folder in (*folders, *_in_variables("LD_LIBRARY_PATH")):
            real = real_path(folder)
            if view.access(real) is Access.WRITE and (
                real.endswith("/node_modules/.bin") or os.path.exists(f"{real}/../pyvenv.cfg")
            ):  # an install may add programs, but none that the host would run in place of its own
                names = {os.path.basename(each) for f in folders for each in children(f)}
                view.programs[real] = names - set(map(os.path.basename, children(real)))
            else:
                view.restrict(folder, Access.COPY)
        if os.path.isdir(self.git_folder):
            view.restrict(f"{self.git_folder}/objects/info/alternates", Access.COPY)
        project.restrict_git_config(self.top, view, self.settings)

    def _exposed_by(self, folder: str) -> str | None:
        """Say what a sandbox would expose if this were its project."""
        if is_too_wide(folder):
            is_home = is_within(real_path("~"), folder)
            return "your whole home folder" if is_home else "other programs' files"
        paths = map(real_path, (*_credentials(), *_START_UP.split()))
        return _overlap(folder, self._private) or next(
            (path for path in paths if is_within(folder, path)), None
        )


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
    return {real_path(path): what for what, paths in groups.items() for path in paths}


def _credentials() -> list[str]:
    return [*map(os.path.expanduser, _CREDENTIALS.split()), *_in_variables(_CREDENTIAL_VARIABLES)]


def _overlap(path: str, private: dict[str, str]) -> str | None:
    for other, what in private.items():
        if is_within(other, path) or (is_within(path, other) and not is_within(path, "/dev/shm")):
            return f"{what} ({other})"
    return None


def _protect_our_code(view: View) -> None:
    client = real_path(os.path.dirname(places.__file__) + "/..")
    daemon = PathFinder.find_spec("authctld")
    imports = list(map(real_path, sys.path[0 if sys.flags.safe_path else 1 :]))
    # A project may lie inside a folder of PYTHONPATH, but not inside any other of ours.
    added = list(map(real_path, os.environ.get("PYTHONPATH", "").split(os.pathsep)))
    code = [client, interpreter(), *(path for path in imports if path not in added)]
    code += map(real_path, (daemon and daemon.submodule_search_locations) or ())
    code += [real_path(sys.prefix)] * (sys.prefix != sys.base_prefix)
    for root in view.writable:
        if root in imports or any(is_within(root, path) for path in code):
            raise AuthctlError(
                "sandbox",
                f"authctl loads its own code from {root}, so a tool must not write there. "
                "Use another folder, take it out of PYTHONPATH, or install authctl elsewhere",
            )
    for path in sorted(filter(os.path.exists, {*code, *imports, sys.executable, sys.argv[0]})):
        view.restrict(path, Access.READ)


def _protect_linked_packages(theirs: str, view: View) -> None:
    """Make a project's package read-only if it is a hard link to one of ours, as uv makes them."""
    for ours in (path for path in sys.path if path.endswith("/site-packages")):
        for package in children(ours) if view.access(theirs) is Access.WRITE else ():
            twin = theirs + package.removeprefix(ours)
            if os.path.exists(twin) and not twin.endswith((".dist-info", "__pycache__")):
                files = (f"{top}/{name}" for top, _, names in os.walk(package) for name in names)
                sample = next((file for file in files if not file.endswith(".pyc")), package)
                with contextlib.suppress(OSError):
                    if os.path.samefile(sample, theirs + sample.removeprefix(ours)):
                        view.restrict(twin, Access.READ)


def _system_secrets() -> Iterator[str]:
    """Yield the system's private settings, such as /etc/shadow, which a root tool could read."""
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
                elif entry.path.startswith(scripts) and secrets.holds_key(entry.path):
                    yield entry.path
        except (FileNotFoundError, PermissionError):  # so the tool cannot read it either
            continue


def _in_variables(names: str) -> list[str]:
    paths = (path for name in names.split() for path in os.environ.get(name, "").split(":"))
    return [os.path.expanduser(path) for path in paths if path]
