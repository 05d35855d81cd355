"""What a sandbox shows of the host's files. A path that no rule covers is not there."""

import enum
import os
from collections.abc import Iterator, Sequence

OWN_FOLDER = "/run/authctl"  # in the sandbox: the files that authctl made for this run
_MAX_LINKS = 40


class Access(enum.Enum):
    WRITE = enum.auto()
    READ = enum.auto()
    COPY = enum.auto()  # the tool works on a private copy
    HIDDEN = enum.auto()  # shown without its content


class View:
    """Its paths are real ones, with no links in them. The deepest rule for a path counts.

    A rule that restricts a path also holds while nothing is there.
    """

    def __init__(self) -> None:
        self.rules: dict[str, Access] = {}
        self.writable: set[str] = set()  # the folders and files that were given for writing
        self.named: set[str] = set()  # by the user, which lifts every restriction
        self.pinned: set[str] = set()  # mounted on themselves, so that they cannot be renamed
        self.sources: dict[str, str] = {}  # what is shown at a path, if not the host's file
        self.links: dict[str, str] = {}  # on the way to what is shown
        self.programs: dict[str, set[str]] = {}  # by folder on the PATH, names it must not gain
        # The last names of paths that have a rule, and of links, which may lead to such a path.
        self.names: set[str] = {"worktrees"}

    def access(self, path: str) -> Access | None:
        while path and path not in self.rules:
            path = path.rpartition("/")[0]
        return self.rules.get(path)

    def around(self, path: str) -> Access | None:
        """Return the access to the folder that holds `path`."""
        return self.access(os.path.dirname(path))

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

    def restrict(self, path: str, access: Access, *, pin: bool = True) -> None:
        """Tighten the rule for a path, and give the tool copies of the links on the way to it.

        `pin` keeps the folders above from being renamed. Leave it out only if the file would be
        found again under another folder.
        """
        real, links = resolve(path)
        for each, how in (*dict.fromkeys(links, Access.COPY).items(), (real, access)):
            now = self.access(each)
            is_stricter = now is Access.WRITE or (now is Access.COPY and how is Access.READ)
            is_stricter |= bool(now) and how is Access.HIDDEN
            if is_stricter and each not in self.named and each not in self.writable:
                self.rules[each] = how
                if pin or each != path:
                    self.pinned.update(p for p in parents(each) if self.access(p) is Access.WRITE)

    def mounts(self) -> list[tuple[str, Access]]:
        """Return the rules that change something, outermost first."""
        rules = dict.fromkeys(self.pinned, Access.WRITE) | self.rules
        needed: dict[str, Access] = {}
        for path in sorted(rules):
            outer = next((needed[p] for p in parents(path) if p in needed), None)
            if path not in self.rules:
                is_needed = outer is Access.WRITE
            elif outer is Access.HIDDEN:
                is_needed = path in self.named
            else:
                is_needed = rules[path] is not outer or path in self.pinned or path in self.sources
            if is_needed:
                needed[path] = rules[path]
        return list(needed.items())


def parents(path: str) -> Iterator[str]:
    while path != "/":
        yield (path := path.rpartition("/")[0] or "/")


def children(folder: str) -> list[str]:
    try:
        return [f"{folder}/{name}" for name in os.listdir(folder)]
    except OSError:
        return []


def is_within(path: str, folder: str) -> bool:
    return path == folder or path.startswith(folder.rstrip("/") + "/")


def resolve(path: str, root: str = "") -> tuple[str, dict[str, str]]:
    """Return the real path, and each link on the way there with its target."""
    real, links, hops = "/", {}, 0
    ahead = (path if os.path.isabs(path) else f"{os.getcwd()}/{path}").split("/")[::-1]
    while ahead:
        if (name := ahead.pop()) in ("", ".", ".."):
            real = os.path.dirname(real) if name == ".." else real
            continue
        step = f"{real.rstrip('/')}/{name}"
        try:
            target = os.readlink(root + step) if hops < _MAX_LINKS else ""
        except (OSError, ValueError):
            target = ""
        if target:
            links[step], ahead = target, ahead + target.split("/")[::-1]
            real, hops = "/" if os.path.isabs(target) else real, hops + 1
        else:
            real = step
    return real, links


def real_path(path: str) -> str:
    return resolve(os.path.expanduser(path))[0]


def home_path() -> str:
    """Return where the sandbox has its home: in place of the user's, if there is one."""
    home = real_path("~")
    is_usual = home != "/" and not home.startswith(("/usr/", "/etc/", "/dev/", "/bin"))
    return home if is_usual and os.path.isdir(home) else "/home/sandbox"


def is_too_wide(folder: str) -> bool:
    """Whether a folder holds the whole home, or everyone's files, as /tmp does."""
    is_public = os.path.isdir(folder) and os.stat(folder).st_mode & 0o1002 == 0o1002
    return is_public or is_within(real_path("~"), folder)


def listed(names: Sequence[str], most: int = 3) -> str:
    return ", ".join(names[:most]) + f" and {len(names) - most} more" * (len(names) > most)


def quoted(names: Sequence[str], most: int = 3) -> str:
    return listed(list(map(repr, names)), most)


def words(text: str) -> tuple[str, ...]:
    return tuple(text.split())
