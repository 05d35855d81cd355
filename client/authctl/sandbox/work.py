"""Bring what a tool made in a clone back to the user's repositories, as branches and tags.

Once the tool has run, the host runs nothing in the clone. Git runs there in a second sandbox, and
the host only reads its bundles.
"""

import hashlib
import os
import re
import shlex
import shutil
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

from authctl.errors import AuthctlError
from authctl.sandbox import take
from authctl.sandbox.git import Git
from authctl.sandbox.view import home_path, is_within, parents, quoted

HOME = "/run/home"  # where the second sandbox has the tool's home
_CACHES = ("node_modules", "__pycache__")
_MARKS_A_CACHE = ("CACHEDIR.TAG", "pyvenv.cfg")
# Git adds a nested repository as plain files once the index has an entry inside it.
_ADD = """
rm -f "$(git rev-parse --git-path index.lock)"; empty=$(git hash-object -w /dev/null)
for path; do git update-index --add --replace --cacheinfo 100644 $empty "$path/.authctl"; done
git add -A --ignore-errors || test $? = 1; git ls-files -vz
"""
_REMOVE = "git update-index --force-remove -z --stdin"
# This commits the index, apart from the paths on its input.
_COMMIT = """
last=$(git rev-parse -q --verify HEAD) || :; base=${last:-$(git mktree </dev/null)}
xargs -0r git --literal-pathspecs reset -q $base --; tree=$(git write-tree)
if [ $tree != $(git rev-parse $base^{tree}) ]; then
    git var GIT_COMMITTER_IDENT >/dev/null 2>&1 || export EMAIL=sandbox@localhost \\
        GIT_AUTHOR_NAME=authctl GIT_COMMITTER_NAME=authctl
    last=$(git commit-tree --no-gpg-sign ${last:+-p $last} -m "Uncommitted work" $tree)
    git update-ref --no-deref HEAD $last
fi; printf %s "$last"
"""
_CHANGED = """
git rev-parse -q --verify HEAD >/dev/null || exit 0
git diff-tree -r -z --name-only ${1:-$(git mktree </dev/null)} HEAD
"""
_DIFFERS = 'test "$(git hash-object -- "$1")" = "$(git rev-parse ":0:$1")" || echo yes'
# Every ref, every stash, and each detached HEAD that was left behind.
_TIPS = r"""
git for-each-ref --format='%(objectname) %(refname)' | grep -Ev ' refs/(remotes/|stash$)' || :
git stash list --format='%H refs/stash'
git log -g --format=%gs HEAD 2>/dev/null |
    sed -En 's/^checkout: moving from ([0-9a-f]{40,}) .*/\1 detached/p'
"""
_BUNDLE = """
for tip; do git update-ref refs/authctl/$tip $tip; done
cat >/tmp/known; set -- --glob=refs/authctl --stdin
test -z "$(git rev-list --objects "$@" </tmp/known | head -1)" ||
    git bundle create -q - "$@" </tmp/known
"""


class Repository(NamedTuple):
    """One of the user's, as it was before the run."""

    tree: str
    git_folder: str
    refs: dict[str, str]  # with HEAD
    edits: dict[str, int]  # the uncommitted paths, each with its `stamp` in the clone


def stamp(path: str) -> int:
    """Return a number that changes whenever a file does."""
    is_file = os.path.islink(path) or os.path.isfile(path)
    return os.lstat(path).st_ctime_ns if is_file else 0


class Work:
    """Paths are as the tool saw them. `inside` runs a script in a folder of the second sandbox."""

    def __init__(
        self, git: Git, branch: str, inside: Callable[..., str], in_clone: Callable[[str], str]
    ) -> None:
        self._git, self._branch, self._inside, self._in_clone = git, branch, inside, in_clone
        self.bundle = f"{in_clone(git.folder)}.bundle"
        self.left: set[str] = set()  # the tool's files that no commit holds
        self.failures: list[str] = []
        self._checkouts: set[str] = set()  # folders with a `.git`, whose work has yet to return
        self._moved: set[str] = set()  # the user's repositories that have a new HEAD
        self._names: set[tuple[str, str]] = set()
        self._left_out: dict[str, list[str]] = {}  # by the user's repository

    def bring_back(self, repositories: list[Repository], since: int) -> Iterator[str]:
        """Yield what to tell the user. `since` is when the clone was made, in nanoseconds."""
        self._users = {each.tree for each in repositories}
        top = self._in_clone(self._git.folder)
        for path, folders, files in os.walk(top, onerror=lambda e: self.failures.append(str(e))):
            folder, names = self._git.folder + path.removeprefix(top), {*folders, *files}
            if ".git" in names:
                self._checkouts.add(folder)
            elif os.path.basename(path) in _CACHES or names.intersection(_MARKS_A_CACHE):
                folders.clear()
                continue
            folders[:] = set(folders) - {".git"}
            self.left |= {f"{folder}/{n}" for n in names - {".git"} if stamp(f"{path}/{n}") > since}
        for each in repositories:
            if each.tree in self._checkouts or each.tree == self._git.folder:
                yield from self._try(each, each.tree)

    def _try(self, user: Repository, folder: str) -> Iterator[str]:
        try:
            yield from self._repository(user, folder)
        except AuthctlError as error:  # the other repositories may still return
            self.failures.append(f"{folder}: {error.message}")

    def _repository(self, user: Repository, folder: str) -> Iterator[str]:
        """Bring back the user's repository, or one that the tool has made inside it."""
        is_users, head = folder == user.tree, user.refs.get("HEAD", "")
        printed = self._inside(folder, "git worktree list --porcelain")
        trees = dict(re.findall(r"\n\nworktree (.*)\nHEAD (\w+)", printed))
        self._checkouts -= {folder, *trees}
        nested = sorted(c for c in self._checkouts if is_within(c, folder))
        for inner in nested:
            if inner in self._checkouts:
                yield from self._try(user, inner)
        tips = []
        for tree, commit in trees.items():
            shown = tree if is_within(tree, self._git.folder) else _in_home(tree)
            if self._inside(folder, 'test ! -e "$1/.git" || echo yes', shown):
                commit = self._commit(shown, nested, trees)
            elif not is_within(tree, self._git.folder):
                yield f"the worktree {tree!r} ended with the sandbox, so only its commits are back"
            tips.append((commit, f"refs/heads/{os.path.basename(tree)}"))
        mine = self._untouched(user) if is_users else []
        branch = self._inside(folder, "git symbolic-ref -q HEAD || :").removesuffix("\n")
        last = self._commit(folder, nested, [*trees, *(f"{folder}/{name}" for name in mine)])
        if is_users:
            yield from self._about_users_files(user, self._changed(user).union(mine))
        # What a new repository has cloned from elsewhere is no work of the tool's.
        cloned = "" if is_users else self._inside(folder, "git rev-parse --remotes")
        known = [*user.refs.values()] if is_users else cloned.split()
        new = [(last, "")] if last and is_users and last != head else []
        tips = [(last, "")] * bool(last and not is_users) + tips
        tips += re.findall(r"(?m)^(\w+) (.+)", self._inside(folder, _TIPS))
        for commit, ref in tips:
            if commit.strip("0") and not (is_users and user.refs.get(ref) == commit):
                others = [c for c, r in new if ref == "detached" or not r or c == commit]
                is_tag = ref.startswith("refs/tags/")
                given = _not(known if is_tag else (*known, *others))
                script = 'git rev-list -1 "$1" --stdin'
                if (is_tag and not cloned) or self._inside(folder, script, commit, given=given):
                    new.append((commit, ref))
        if new:
            yield from self._deliver(user, folder, new, branch)

    def _untouched(self, user: Repository) -> list[str]:
        """Return the user's uncommitted paths that the tool has neither changed nor committed."""
        committed = self._changed(user)
        return [
            name
            for name, before in user.edits.items()
            if name not in committed and (path := f"{user.tree}/{name}") not in self._moved
            if stamp(self._in_clone(path)) == before
        ]

    def _about_users_files(self, user: Repository, not_undone: set[str]) -> Iterator[str]:
        """Yield what the tool did to the user's files that no branch can hold."""
        if names := self._left_out.get(user.tree):
            yield f"the branch leaves out {quoted(names)}, which would replace your ignored files"
        names = sorted(user.edits.keys() - not_undone)
        if names := [name for name in names if f"{user.tree}/{name}" not in self.left]:
            yield f"the tool undid your uncommitted changes to {quoted(names)}"

    def _changed(self, user: Repository) -> set[str]:
        head = user.refs.get("HEAD", "")
        return set(self._inside(user.tree, _CHANGED, head).split("\0")) if user.edits else set()

    def _commit(self, folder: str, nested: Iterable[str], apart: Iterable[str]) -> str:
        """Commit what is uncommitted, with new repositories as plain files, and return HEAD."""

        def below(paths: Iterable[str]) -> list[str]:
            return [p.removeprefix(f"{folder}/") for p in paths if p.startswith(f"{folder}/")]

        script = r"git config -f .gitmodules --get-regexp '\.path$' || :"
        linked = re.findall(r"\.path (.*)", self._inside(folder, script)) if nested else []
        own = {f"/{name}" for name in (*linked, *below([*apart, *self._users]))}
        plain = [name for name in below(nested) if own.isdisjoint(parents(f"/{name}/"))]
        entries = self._inside(folder, _ADD, *plain).split("\0")[:-1]
        if folder in self._users and (unsafe := self._over_ignored(folder, entries)):
            self._inside(folder, _REMOVE, given="".join(f"{e[2:]}\0" for e in unsafe))
            self._left_out[folder] = [entry[2:] for entry in unsafe]
            entries = list({*entries} - {*unsafe})
        for entry in entries:
            # Git adds no change to a file that it was told to skip, such as a hidden one.
            is_new = (path := f"{folder}/{entry[2:]}") in self.left
            if is_new and (entry[0] == "H" or not self._inside(folder, _DIFFERS, entry[2:])):
                self.left.remove(path)
        return self._inside(folder, _COMMIT, given="".join(f"{name}\0" for name in below(apart)))

    def _over_ignored(self, tree: str, entries: list[str]) -> list[str]:
        """Return the index's entries that a merge would write, unasked, over ignored files."""
        by_name = {entry[2:]: entry for entry in entries}
        ignored = take.ignored_near(self._git.at(tree), by_name)
        return [by_name[name] for name in take.overlapping(by_name, ignored)]

    def _deliver(
        self, user: Repository, folder: str, tips: list[tuple[str, str]], ended_on: str
    ) -> Iterator[str]:
        host, is_users = self._git.at(user.tree), folder == user.tree
        with open(self.bundle, "wb") as bundle:
            known = _not(user.refs.values() if is_users else ())
            self._inside(folder, _BUNDLE, *(tip for tip, _ in tips), given=known, output=bundle)
        if os.path.getsize(self.bundle):
            host.must("bundle", "unbundle", self.bundle)  # sets no ref
            _bring_large_files(f"{self._in_clone(folder)}/.git/lfs/objects", user.git_folder)
        where = f" in {user.tree}" * (user.tree != self._git.folder)
        for commit, ref in tips:
            if not re.fullmatch("[0-9a-f]+", commit):
                raise AuthctlError("sandbox", "git named no commit")
            name = self._name(user.tree, folder[len(user.tree) + 1 :], ref.split("/", 2)[-1])
            kind, space = ("tag", "tags") if ref.startswith("refs/tags/") else ("branch", "heads")
            host.must("rev-list", "--quiet", "--objects", commit, "--not", "--all")
            host.must("update-ref", f"refs/{space}/{name}", commit, "")
            text = f"the tool's work is on the {kind} {name}{where}"
            if is_users and not ref:
                self._moved.add(folder)
                text += _how_to_take(host, user, name, ended_on)
            yield text

    def _name(self, tree: str, *parts: str) -> str:
        """Return a name that git accepts, and that nothing else has."""
        rest = "".join(f"-{part}" for part in parts if part)[:80]
        name = first = self._branch + re.sub(r"[^\w.-]|\.(?=\.|$|lock$)", "-", rest)
        for number in range(2, len(self._names) + 2):
            name = f"{first}-{number}" if (tree, name) in self._names else name
        self._names.add((tree, name))
        return name


def _how_to_take(host: Git, user: Repository, branch: str, ended_on: str) -> str:
    """Return the end of a message, with a command. `ended_on` is the tool's last branch."""
    head, remark = user.refs.get("HEAD"), ""
    place = [user.tree] * (user.tree != os.getcwd())
    words = ["authctl", "accept", "--branch", branch, *(("--base", head[:12]) if head else ())]
    command = shlex.join(words + place)
    if head and not take.has(host, branch, head):
        remark = ", and rewrote your commits"
        if ended_on != host.text("symbolic-ref", "-q", "HEAD"):
            remark, words = ", and follows another branch than yours", ["-C", *place] * len(place)
            command = shlex.join(["git", *words, "switch", "--no-overwrite-ignore", branch])
    return f"{remark}. To take it: {command}"


def _in_home(path: str) -> str:
    return HOME + path.removeprefix(home_path()) if is_within(path, home_path()) else path


def _not(commits: Iterable[str]) -> str:
    return "".join(f"^{commit}\n" for commit in commits)


def _bring_large_files(store: str, git_folder: str) -> None:
    """Copy what Git LFS has stored. Each file's name is its hash, so none can be forged."""
    for folder, _, names in os.walk(store) if os.path.realpath(store) == store else ():
        for path in (f"{folder}/{name}" for name in names):
            if os.path.isfile(path) and not os.path.islink(path):
                with open(path, "rb") as file:
                    name = hashlib.file_digest(file, "sha256").hexdigest()
                target = f"{git_folder}/lfs/objects/{name[:2]}/{name[2:4]}/{name}"
                if not os.path.exists(target):
                    os.makedirs(os.path.dirname(target), exist_ok=True)
                    shutil.copyfile(path, target)
