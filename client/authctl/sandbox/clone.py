"""`--clone`: make a private clone of the project, and bring the tool's work back as a branch.

Once the tool has run, the host runs nothing in the clone. It only reads a bundle that git made in
a second sandbox.
"""

import contextlib
import hashlib
import os
import shutil
import subprocess
import tempfile
from collections.abc import Iterator
from typing import NamedTuple

from authctl.common import places
from authctl.errors import AuthctlError
from authctl.sandbox import bubblewrap, git, nofollow, programs, project, secrets
from authctl.sandbox.git import Git
from authctl.sandbox.policy import Plan
from authctl.sandbox.view import OWN_FOLDER, Access, children, is_within

_PATIENCE = 600  # seconds to pack the work
_LEFT_OUT = ("core.worktree", "core.bare", "core.sparsecheckout", "core.fsmonitor", "include")
# This commits what is left, and bundles HEAD with each branch or stash that is new or has moved.
_PACK = """
cd "$1"; export HOME="$2"; rm -f .git/index.lock; git add -A --ignore-errors || test $? = 1
tree=$(git write-tree); last=$(git rev-parse -q --verify HEAD) || :
if [ "$tree" != "$(git rev-parse -q --verify HEAD^{tree} || git mktree </dev/null)" ]; then
    git var GIT_COMMITTER_IDENT >/dev/null 2>&1 || export EMAIL=sandbox@localhost \\
        GIT_AUTHOR_NAME=authctl GIT_COMMITTER_NAME=authctl
    last=$(git commit-tree --no-gpg-sign ${last:+-p $last} -m "Uncommitted work" $tree)
fi
test -n "$last" || exit 0
git update-ref --no-deref HEAD $last; git update-ref refs/authctl $last
cat >/tmp/known
set -- refs/authctl --branches '--glob=refs/stas[h]' --stdin; echo $last
test -z "$(git rev-list -1 "$@" </tmp/known)" || git bundle create -q - "$@" </tmp/known
"""


class _Repository(NamedTuple):
    tree: str
    git_folder: str
    known: list[str]  # the commits that it had
    head: str


class Clone:
    def __init__(self, plan: Plan, bwrap: str) -> None:
        if git.top_of(plan.top) != plan.top:
            raise AuthctlError(
                "sandbox",
                f"--clone needs a git repository, and {plan.folder} is in none",
                "git init",
            )
        self._plan, self._bwrap, self._folder = plan, bwrap, f"{plan.scratch}/clone"
        self.branch = f"authctl/{os.path.basename(plan.scratch)}"
        self._repositories: list[_Repository] = []  # submodules come first
        self._view = programs.system()  # for the second sandbox

    def make(self) -> None:
        """Make the clone, and show it in place of the project."""
        plan, view = self._plan, self._plan.view
        self._copy_repository(plan.top)
        os.makedirs(self._in_clone(plan.folder), exist_ok=True)
        plan.is_clone = True
        for path in list(view.rules):
            is_inside = is_within(path, plan.top)
            if is_within(path, plan.git_folder) or (is_inside and not plan.watches(path)):
                del view.rules[path]
            elif is_inside and path in view.named:
                with nofollow.opened(self._folder) as clone:
                    nofollow.make_room(clone, os.path.relpath(path, plan.top), path)
        view.pinned = {p for p in (*view.pinned, *view.named) if view.access(p) is Access.WRITE}
        plan.roots = list(filter(plan.watches, {*plan.roots, *view.named} - {plan.git_folder}))
        self._view.rules[plan.top], self._view.sources[plan.top] = Access.WRITE, self._folder
        view.rules |= {path: self._view.rules[path] for path in self._view.sources}
        view.sources |= self._view.sources

    def bring_back(self, home: str) -> Iterator[str]:
        """Yield what to tell the user. This raises if any work is not back."""
        view = self._view
        for name in ("git", "git-lfs"):
            programs.show(programs.trusted(name, self._plan.view) or "/", view)
        for path, source in ((OWN_FOLDER, f"{self._plan.scratch}/own"), ("/run/home", home)):
            view.rules[path], view.sources[path] = Access.READ, source
        for tree, git_folder, known, head in self._repositories:
            if tree != self._plan.top and not os.path.lexists(f"{self._in_clone(tree)}/.git"):
                continue  # the tool has removed this submodule
            host, bundle = Git(self._plan.git.program, tree), f"{self._plan.scratch}/bundle"
            words = ["/bin/sh", "-ec", _PACK, "sh", tree, "/run/home"]
            with open(f"{bundle}.out", "w+b") as output:
                process = bubblewrap.start(
                    self._bwrap, view, words, stdin=subprocess.PIPE, stdout=output
                )
                said = process.communicate("".join(f"^{c}\n" for c in known).encode(), _PATIENCE)[1]
                if process.returncode:
                    raise AuthctlError("sandbox", os.fsdecode(said).strip()[-300:])
                output.seek(0)
                last = output.readline(65).strip().decode()
                with open(bundle, "wb") as file:
                    shutil.copyfileobj(output, file)
            tips = {}
            if os.path.getsize(bundle):
                lines = host.must("bundle", "unbundle", bundle).splitlines()  # sets no ref
                tips = {name: commit for commit, _, name in (n.partition(" ") for n in lines)}
                self._bring_large_files(tree, git_folder)
            branches = {self.branch: last} if last not in (head, "") else {}
            for name, commit in tips.items():
                if host.ask("merge-base", "--is-ancestor", commit, last) is None:
                    branches[f"{self.branch}-{name.split('/', 2)[-1]}"] = commit
            for branch, commit in branches.items():
                host.must(
                    "rev-list", "--quiet", "--objects", f"{commit}^{{commit}}", "--not", "--all"
                )
                host.must("branch", "--no-track", "--", branch, commit)
                yield f"the tool's work is on the branch {branch}" + f" in {tree}" * (
                    tree != self._plan.top
                )

    def keep(self) -> str:
        """Return where the clone stays, now that its work cannot be brought back."""
        if places.is_standalone():  # whose folder is about to be removed
            return shutil.move(self._folder, tempfile.mkdtemp(prefix="authctl-work-"))
        return self._folder

    def _copy_repository(self, tree: str) -> None:
        """Clone it with the same branches, config and index, and copy its files as they are."""
        program, target = self._plan.git.program, self._in_clone(tree)
        host, own = Git(program, tree), Git(program, target)
        paths = host.must("rev-parse", "--path-format=absolute", "--git-common-dir", "--git-dir")
        common, private = map(os.path.realpath, paths.split("\n"))
        if not self._plan.view.access(common):
            return  # a tool could have written the `.git` file that names it
        host.must("clone", "-q", "--mirror", "--shared", "--template=", tree, f"{target}/.git")
        settings = [
            (key, value)
            for scope, _, key, value in host.settings()
            if scope in ("local", "worktree") and not key.startswith(_LEFT_OUT)
        ]
        with open(f"{target}/.git/config", "wb") as config:
            config.write(secrets.scrubbed(git.config_text(settings)))
        for path in (*children(common), *children(private)):
            name = os.path.basename(path)
            is_state = name == "index" or name.startswith("sharedindex.") or name == "HEAD"
            if (
                os.path.dirname(path) == private
                if is_state
                else name in ("hooks", "info", "shallow")
            ):
                self._copy(path, f"{target}/.git/{name}")
        tracked = set(host.must("ls-files", "-z").split("\0"))
        others = host.must("ls-files", "-z", "--others", "--exclude-standard").split("\0")
        settings_files = [p for p in children(tree) if project.is_settings(p, self._plan.view)]
        names = {*tracked, *others, *map(os.path.basename, settings_files)} - {"", ".git"}
        withheld = []
        for path in sorted(f"{tree}/{name}".rstrip("/") for name in names):
            if project.is_folder(path) and git.top_of(path) == path:
                self._copy_repository(path)
            elif os.path.realpath(os.path.dirname(path)) == os.path.dirname(path):
                withheld += self._copy(path, self._in_clone(path))
        withheld = [os.path.relpath(path, tree) for path in withheld]
        unchanged = os.fsencode("".join(f"{name}\0" for name in withheld if name in tracked))
        own.must("update-index", "--skip-worktree", "-z", "--stdin", given=unchanged)
        own.ask("update-index", "-q", "--refresh")
        os.makedirs(f"{target}/.git/info", exist_ok=True)
        with open(f"{target}/.git/info/exclude", "ab") as file:
            file.write(os.fsencode("".join(f"\n{git.pattern(f'/{name}')}" for name in withheld)))
        shown = f"{OWN_FOLDER}-borrowed/{len(self._repositories)}"
        for name in ("objects", "lfs/objects"):  # where Git LFS also looks for what it may borrow
            if project.is_folder(f"{common}/{name}"):
                self._view.rules[f"{shown}/{name}"] = Access.READ
                self._view.sources[f"{shown}/{name}"] = f"{common}/{name}"
        with open(f"{target}/.git/objects/info/alternates", "w") as alternates:
            alternates.write(f"{shown}/objects\n")
        head = (host.ask("rev-parse", "-q", "--verify", "HEAD") or b"").decode().strip()
        known = (host.ask("show-ref", "--head", "--hash") or b"").decode().split()
        self._repositories.append(_Repository(tree, common, known, head))

    def _copy(self, path: str, target: str) -> list[str]:
        """Copy a file or folder, and return the files that were left out or scrubbed."""
        access = self._plan.view.access(path)
        is_guarded = access in (Access.COPY, Access.READ) and not os.path.islink(path)
        if access is Access.HIDDEN or (is_guarded and secrets.is_secret(path)):
            return [path]
        os.makedirs(target if project.is_folder(path) else os.path.dirname(target), exist_ok=True)
        if project.is_folder(path):
            inner = (each for each in children(path) if not each.endswith(project.WORKTREES))
            return [p for each in inner for p in self._copy(each, target + each[len(path) :])]
        if os.path.isfile(path) or os.path.islink(path):
            with contextlib.suppress(FileNotFoundError):
                os.unlink(target)
            shutil.copy2(path, target, follow_symlinks=False)
        if not (is_guarded and secrets.needs_scrubbing(path)):
            return []
        with open(path, "rb") as old, open(target, "wb") as new:
            new.write(secrets.shown(path, old.read()))
        return [path]

    def _bring_large_files(self, tree: str, git_folder: str) -> None:
        """Copy what Git LFS has stored. Each file's name is its hash, so none can be forged."""
        store = f"{self._in_clone(tree)}/.git/lfs/objects"
        for folder, _, names in os.walk(store) if os.path.realpath(store) == store else ():
            for path in (f"{folder}/{name}" for name in names):
                if os.path.isfile(path) and not os.path.islink(path):
                    with open(path, "rb") as file:
                        name = hashlib.file_digest(file, "sha256").hexdigest()
                    target = f"{git_folder}/lfs/objects/{name[:2]}/{name[2:4]}/{name}"
                    if not os.path.exists(target):
                        os.makedirs(os.path.dirname(target), exist_ok=True)
                        shutil.copyfile(path, target)

    def _in_clone(self, path: str) -> str:
        return self._folder + path.removeprefix(self._plan.top)
