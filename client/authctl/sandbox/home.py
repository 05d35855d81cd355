"""The sandbox's home: a lasting folder, filled with the user's settings without their secrets.

Nothing is ever copied back from it, so what the tool changes there cannot reach the host.
"""

import contextlib
import os
import re
from collections.abc import Callable, Iterator

from authctl.common import places
from authctl.common.files import read, read_text
from authctl.sandbox import git, nofollow, packages, secrets, signing
from authctl.sandbox.nofollow import File
from authctl.sandbox.policy import Plan
from authctl.sandbox.view import OWN_FOLDER, children, home_path, is_within, real_path, words

_MAX_NAME = 140  # bytes, on the strictest file system
_CLAUDE_FILES = words("settings.json CLAUDE.md keybindings.json")
_CLAUDE_FOLDERS = words("skills agents commands hooks rules output-styles")
_OTHER_FILES = words(".ssh/known_hosts .config/git/ignore .config/git/attributes")
_IDENTITY = words("user.name user.email init.defaultbranch core.autocrlf")
_LEFT_OUT = r"include(if\..*)?\.path|credential\..*|core\.(askpass|fsmonitor)|.*\.ssl(key|cert)"
# A setting that names a file or folder to read, rather than a command.
_NAMES_A_FILE = r"(?i)(sfile|template|templatedir|hookspath|cainfo|capath|cafile|cert|Location)\W*$"
_PATH = r"""([\w.-]*\W{0,5}?)((?:~|\$HOME|\$\{HOME\}|(?<![\w/:.]))/[^\s"'`;|&<>()\\]+)"""
_SCRIPTS = (".sh", ".py", ".js", ".mjs", ".cjs", ".ts", ".rb", ".md")


class Home:
    def __init__(self, plan: Plan, tool: str, *, is_fresh: bool) -> None:
        """Add to the plan what the user's settings need. This changes no file."""
        self._plan, self._is_fresh, self.path = plan, is_fresh, home_path()
        self._project = plan.git_folder.removesuffix("/.git")  # the same for all of its worktrees
        # One for each project, so that work for one client cannot read or steer another's.
        name = (tool + self._project).replace("%", "%%").replace("/", "%-") + "%fresh" * is_fresh
        if len(os.fsencode(name)) > _MAX_NAME:
            import hashlib  # slow to load

            name = hashlib.sha256(os.fsencode(name)).hexdigest()
        self.folder = os.path.join(os.path.realpath(places.state_dir()), "sandboxes", name)
        self._claude = os.environ.get("CLAUDE_CONFIG_DIR") or os.path.expanduser("~/.claude")
        self._files = {} if is_fresh else dict(self._users_files())
        self._links: dict[str, str] = {}
        # Plugins keep their state, and perhaps their tokens, in `data`. The sandbox has its own.
        folders = [p for p in children(f"{self._claude}/plugins") if not p.endswith("/data")]
        folders += (f"{self._claude}/{name}" for name in _CLAUDE_FOLDERS)
        for folder in () if is_fresh else filter(os.path.isdir, folders):
            if plan.offer(folder):
                name = folder.removeprefix(self._claude)
                self._links[f"{self.path}/.claude{name}"] = real_path(folder)
                for link in filter(os.path.islink, children(folder)):
                    plan.offer(link)
        texts = [f"{key} = {value}" for key, value in self._git_settings()]
        texts += (
            os.fsdecode(self._shown(name)) for name in self._files if "/projects/" not in name
        )
        for setting, path in re.findall(_PATH, "\n".join(texts)):
            self._offer(re.sub(r"^\$\{?HOME\}?", "~", path), setting)
        for path in packages.local_sources(is_fresh=is_fresh):
            plan.offer_or_warn(path)

    def fill(self, warn: Callable[[str], None]) -> None:
        view = self._plan.view
        places.ensure_private(self.folder)
        with nofollow.opened(self.folder) as home:
            for link, target in (view.links | self._links).items():
                if is_within(link, self.path) and link != target and not view.access(link):
                    with contextlib.suppress(OSError):  # a folder of the tool's is in the way
                        file = File(os.fsencode(target), nofollow.LINK)
                        nofollow.put(home, os.path.relpath(link, self.path), file)
        for name, path in self._files.items():
            is_new, content = self._put(name, self._shown(name)), read_text(path).encode()
            if is_new and not name.endswith(".md") and secrets.scrubbed(content) != content:
                warn(f"the tool gets {path} without its secrets. To pass them: --allow-read {path}")
        self._write_git_files()
        self._follow()

    def refresh(self) -> None:
        """Pass on what the user has changed during the run."""
        self._plan.settings = self._plan.git.settings()
        self._follow()

    def _follow(self) -> None:
        for name, path in self._files.items():
            if name != ".claude.json":  # which Claude Code rewrites all the time, on both sides
                self._plan.changes.watch(path, self)
                self._put(name, self._shown(name))
        for path in {each.file for each in self._plan.settings if each.scope == "global"}:
            self._plan.changes.watch(path, self)
        ours = ("include.path", f"{OWN_FOLDER}/gitconfig")
        self._put(".gitconfig", git.config_text([*self._git_settings(), ours]))

    def make_room(self, path: str, source: str) -> None:
        with nofollow.opened(self.folder) as home:
            nofollow.make_room(home, os.path.relpath(path, self.path), source)

    def keep_from_git(self, path: str, is_hidden: bool) -> None:
        """Keep git in the sandbox from committing what stands in for a hidden file."""
        pattern = git.pattern(path)
        quoted = pattern.replace("\\", "\\\\").replace('"', '\\"')
        self._append("gitignore", f"{pattern}\n")
        self._append("gitattributes", f'"{quoted}" {"filter=hidden" if is_hidden else "!filter"}\n')

    def _write_git_files(self) -> None:
        given = {each.key: each.value for each in self._plan.settings}
        settings = {
            "filter.hidden.clean": "git cat-file blob :%f",
            "filter.hidden.smudge": "cat",
            "filter.hidden.required": "true",
            "gc.auto": "0",  # it fails where another worktree is out of sight
            "gc.reflogExpire": "never",  # and so does this step of `git gc`
            "gc.reflogExpireUnreachable": "never",
            "gc.worktreePruneExpire": "never",
            **signing.git_settings(given),
        }
        for key, name in (("excludesfile", "ignore"), ("attributesfile", "attributes")):
            settings[f"core.{key}"] = f"{OWN_FOLDER}/git{name}"
            usual = packages.in_home(f".config/git/{name}")
            path = os.path.expanduser(given.get(f"core.{key}") or usual)
            self._append(f"git{name}", f"{read(os.path.join(self._plan.top, path))}\n")
        self._append("gitconfig", os.fsdecode(git.config_text(settings.items())))

    def _append(self, name: str, text: str) -> None:
        with open(f"{self._plan.scratch}/own/{name}", "ab") as file:
            file.write(os.fsencode(text))

    def _users_files(self) -> Iterator[tuple[str, str]]:
        """Yield each file's name in the sandbox's home, and where the user has it."""
        files = packages.users_files() | {name: packages.in_home(name) for name in _OTHER_FILES}
        files[".claude.json"] = f"{os.environ.get('CLAUDE_CONFIG_DIR') or '~'}/.claude.json"
        paths = [f"{self._claude}/{name}" for name in _CLAUDE_FILES]
        paths += children(f"{self._claude}/plugins")
        for folder in {self._plan.folder, self._project}:
            paths += children(
                f"{self._claude}/projects/{re.sub('[^a-zA-Z0-9]', '-', folder)}/memory"
            )
        files |= {".claude" + path.removeprefix(self._claude): path for path in paths}
        for name, path in files.items():
            is_mounted = self._plan.view.access(f"{self.path}/{name}")
            if os.path.isfile(path := os.path.expanduser(path)) and not is_mounted:
                yield name, path

    def _shown(self, name: str) -> bytes:
        content = read_text(self._files[name]).encode()
        if name.endswith((".md", "known_hosts")):  # prose may well say `token: ...`
            return secrets.shown(name, content)
        if name == ".claude.json" and (state := secrets.as_json(content)):
            here = (self._plan.folder, self._project)
            projects = state.get("projects") or {}
            state["projects"] = {
                folder: each
                for folder, each in projects.items()
                if any(is_within(path, folder) for path in here)
            }
            for key in ("oauthAccount", "customApiKeyResponses", "githubRepoPaths"):
                state.pop(key, None)
            content = secrets.to_json(state)
        return secrets.scrubbed(content)

    def _git_settings(self) -> Iterator[tuple[str, str]]:
        for scope, _, key, value in self._plan.settings:
            is_wanted = key in _IDENTITY or key.startswith("filter.") or not self._is_fresh
            if scope == "global" and is_wanted and not re.fullmatch(_LEFT_OUT, key):
                is_clean = secrets.scrubbed_text(key + " " + value) == key + " " + value
                if is_clean and not secrets.is_secret_setting(key.rpartition(".")[2], value):
                    yield key, value

    def _offer(self, path: str, setting: str) -> None:
        """Show a script or a file that a setting names. Any other file might hold a token."""
        real = real_path(path)
        is_program = os.path.isfile(real) and (real.endswith(_SCRIPTS) or os.access(real, os.X_OK))
        if self._plan.view.access(real) or secrets.holds_key(real):
            return
        if is_program or re.search(_NAMES_A_FILE, setting):
            self._plan.offer(path)

    def _put(self, name: str, content: bytes) -> bool:
        """Bring a file up to date, and keep the tool's own changes to JSON. True if it is new."""
        with nofollow.opened(os.path.dirname(self.folder)) as homes:
            home = os.path.basename(self.folder)
            with nofollow.above(homes, f"given/{home}/{name}") as place:
                before = nofollow.get(*place)
            with contextlib.suppress(OSError), nofollow.above(homes, f"{home}/{name}") as place:
                now = nofollow.get(*place)
                if before == File(content) and now:
                    return False
                files = (before or File(b"{}"), File(content), now or File(b""))
                values = [secrets.as_json(file.content) for file in files]
                merged = content if None in values else secrets.to_json(secrets.merged(*values))
                nofollow.put(*place, File(merged))
                nofollow.put(homes, f"given/{home}/{name}", File(content))
        return not before
