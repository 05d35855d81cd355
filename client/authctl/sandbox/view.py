"""What a sandbox shows of the host's files. A path that no rule covers is not there."""

import enum
import os
import re
from collections.abc import Iterator

from authctl.common.files import read
from authctl.common.shell import GRANT_PREFIX

_MAX_LINKS = 40
_KEY = (
    rf"(?i)(?:sk-ant-|{GRANT_PREFIX}|_authToken *= *"
    r"|(?:anthropic|claude|aws|azure|vault)[\w-]*(?:key|token|secret|bedrock)[\"' ]*[=:][\"' ]*)"
    r"([\w+/.=-]{8,})"
)
# Compiling `_KEY` takes 2 ms, and most files have none of these.
_KEY_HINTS = ("sk-ant-", "authctl", "_authtoken", "anthropic", "claude", "aws", "azure", "vault")
_EXAMPLE = r"(?i)your|xxx|\.\.\.|example|change|replace|here"
_RANDOM = 24  # different characters. A real key can hold those words by chance


class Access(enum.Enum):
    WRITE = enum.auto()
    READ = enum.auto()
    HIDDEN = enum.auto()  # shown as empty


class View:
    """Its paths are real ones, with no links in them. The deepest rule for a path counts."""

    def __init__(self) -> None:
        self.rules: dict[str, Access] = {}
        self.writable: set[str] = set()  # the folders and files that were given for writing
        self.named: set[str] = set()  # by the user, which lifts `hide` and `protect`
        self.pinned: set[str] = set()  # mounted on themselves, so that they cannot be renamed
        self.links: dict[str, str] = {}  # on the way to what is shown
        self.guarded_links: dict[str, str] = {}  # on the way to what is hidden or protected
        self.reserved: dict[str, str | None] = {}  # if missing, made with this text or as a folder

    def access(self, path: str) -> Access | None:
        while path and path not in self.rules:
            path = path.rpartition("/")[0]
        return self.rules.get(path)

    def may_be_planted(self, path: str) -> bool:
        """Whether an earlier run here could have written the file, or a link on the way to it."""
        real, links = resolve(path)
        folders = (folder for step in (real, *links) for folder in (step, *parents(step)))
        return not self.writable.isdisjoint(folders)

    def show(self, path: str, access: Access = Access.READ) -> str:
        real, links = resolve(path)
        if os.path.exists(real):
            self.links |= links
            if access is Access.WRITE or self.access(real) is None:
                self.rules[real] = access
            if access is Access.WRITE:
                self.writable.add(real)
        return real

    def hide(self, path: str, *, pin: bool = True) -> None:
        """Leave out `pin` only if the file would be found again under another folder."""
        real = self.guard_links(path)
        shown = self.access(real) in (Access.READ, Access.WRITE)
        if shown and real not in self.named and os.path.exists(real):
            self._restrict(real, Access.HIDDEN, pin or real != path)

    def protect(self, path: str, *, pin: bool = True, text: str | None = None) -> None:
        """Make it read-only, or keep it from being made. A file that holds a key is hidden."""
        real = self.guard_links(path)
        if self.access(real) and holds_key(real):
            self.hide(path, pin=pin)
        if self.access(real) is not Access.WRITE or real in self.named:
            return
        while not os.path.exists(os.path.dirname(real)):
            real, text = os.path.dirname(real), None
        if not os.path.lexists(real) and not os.access(f"{os.path.dirname(real)}/.", os.W_OK):
            real = os.path.dirname(real)  # no placeholder can be made there
        self.reserved[real] = text
        self._restrict(real, Access.READ, pin or real != path)

    def mounts(self) -> list[tuple[str, Access]]:
        """The rules that change something, outermost first."""
        rules = dict.fromkeys(self.pinned, Access.WRITE) | self.rules
        needed: dict[str, Access] = {}
        for path in sorted(rules):
            outer = next((needed[p] for p in parents(path) if p in needed), None)
            if outer is Access.HIDDEN and path not in self.named:
                continue
            if path not in self.rules and outer is not Access.WRITE:
                continue  # pinned before its folder was made read-only
            if rules[path] is not outer or (outer is Access.WRITE and path in self.pinned):
                needed[path] = rules[path]
        return list(needed.items())

    def guard_links(self, path: str) -> str:
        real, links = resolve(path)
        self.guarded_links |= {k: v for k, v in links.items() if self.access(k) is Access.WRITE}
        return real

    def _restrict(self, real: str, access: Access, pin: bool) -> None:
        self.rules[real] = access
        if pin:
            self.pinned.update(p for p in parents(real) if self.access(p) is Access.WRITE)


def parents(path: str) -> Iterator[str]:
    while path != "/":
        yield (path := path.rpartition("/")[0] or "/")


def is_within(path: str, folder: str) -> bool:
    return path == folder or path.startswith(folder.rstrip("/") + "/")


def resolve(path: str) -> tuple[str, dict[str, str]]:
    """The real path, and each link on the way there with its target."""
    real, links, hops = "/", {}, 0
    ahead = (path if os.path.isabs(path) else f"{os.getcwd()}/{path}").split("/")[::-1]
    while ahead:
        if (name := ahead.pop()) in ("", ".", ".."):
            real = os.path.dirname(real) if name == ".." else real
            continue
        step = f"{real.rstrip('/')}/{name}"
        if hops < _MAX_LINKS and os.path.islink(step):
            links[step] = target = os.readlink(step)
            ahead += target.split("/")[::-1]
            real, hops = "/" if os.path.isabs(target) else real, hops + 1
        else:
            real = step
    return real, links


def holds_key(path: str) -> bool:
    text = read(path).replace("\0", "")  # UTF-16
    values = re.findall(_KEY, text) if any(map(text.lower().__contains__, _KEY_HINTS)) else []
    return any(len(set(value)) > _RANDOM or not re.search(_EXAMPLE, value) for value in values)


def words(text: str) -> tuple[str, ...]:
    return tuple(text.split())
