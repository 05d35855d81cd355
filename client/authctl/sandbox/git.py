"""Ask the host's git about a repository that a tool may have written to."""

import contextlib
import os
import re
import signal
import subprocess
import time
from collections import deque
from collections.abc import Iterable, Iterator
from typing import IO, NamedTuple

from authctl.common import worktrees
from authctl.common.files import read
from authctl.errors import AuthctlError
from authctl.sandbox.nofollow import File
from authctl.sandbox.view import parents

CONFIGS = ("config", "config.worktree")
MARKS = ("HEAD", "refs", "objects", "commondir")  # of a git folder
_PATIENCE = 10  # seconds. A config may include a pipe, and an object may be one
_MAX_COMMITS = 10_000
_INERT = ("--no-replace-objects", "-c", "core.fsmonitor=false", "-c", "core.hooksPath=/dev/null")
# What everyday commands write to a repository's config. None of it makes git run a program.
_PLAIN_SETTING = (
    r"core\.(repositoryformatversion|filemode|bare|logallrefupdates|ignorecase|symlinks|worktree"
    r"|autocrlf|eol|sparsecheckout\w*|sharedrepository)|index\.sparse|user\.(name|email)"
    r"|extensions\.(objectformat|refstorage|worktreeconfig|relativeworktrees)|rerere\.\w+"
    r"|remote\..+\.(url|pushurl|fetch|tagopt|mirror|promisor|partialclonefilter|gh-resolved)"
    r"|branch\..+\.(remote|merge|rebase|pushremote|description)|pull\.(rebase|ff)"
    r"|submodule\.(.+\.)?(url|active|branch)|push\.(default|autosetupremote)"
    r"|lfs\.(repositoryformatversion|.+\.(access|locksverify))|receive\.denynonfastforwards"
)


class Setting(NamedTuple):
    scope: str
    file: str
    key: str
    value: str


class Git(NamedTuple):
    program: str | None  # None if git is not installed
    folder: str

    def at(self, folder: str) -> "Git":
        return Git(self.program, folder)

    def start(self, *words: str, **options: object) -> "subprocess.Popen[bytes]":
        if not self.program:
            raise AuthctlError("sandbox", "this needs git, which is not on the PATH. Install it")
        # GIT_DIR and its kin are set when `run` is started by a hook.
        kept = {k: v for k, v in os.environ.items() if not re.match("GIT_(?!CONFIG|EXEC)", k)}
        kept |= {"GIT_NO_LAZY_FETCH": "1", "GIT_OPTIONAL_LOCKS": "0", "GIT_ALLOW_PROTOCOL": "file"}
        pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
        command = [self.program, "-C", self.folder, *_INERT * (words[0] != "config"), *words]
        process: subprocess.Popen[bytes] = subprocess.Popen(command, env=kept, **pipes | options)  # type: ignore[call-overload]
        return process

    def ask(self, *words: str, given: bytes = b"") -> bytes | None:
        """Return what git prints, or None if it fails."""
        if not self.program:
            return None
        with self.start(*words) as process:
            try:
                output = process.communicate(given, _PATIENCE)[0]
            except subprocess.TimeoutExpired:
                process.kill()
                return None
        return None if process.returncode else output

    def text(self, *words: str) -> str:
        """Return what git prints, as `must` does, or nothing if it fails."""
        return os.fsdecode(self.ask(*words) or b"").removesuffix("\n")

    def must(self, *words: str, given: bytes = b"") -> str:
        output, errors = (process := self.start(*words)).communicate(given)
        if process.returncode:
            said = (os.fsdecode(errors).strip().splitlines() or ["no reason given"])[-1]
            raise AuthctlError("sandbox", f"git {words[0]} failed in {self.folder} ({said})")
        return os.fsdecode(output).removesuffix("\n")

    def staged(self, name: str) -> bytes | None:
        return self.ask("cat-file", "blob", f":0:{name}")

    def settings(self) -> list[Setting]:
        """Return the whole config. If git cannot read it, git fails for the host too."""
        began = time.monotonic()
        output = self.ask("config", "--list", "--null", "--show-scope", "--show-origin")
        if time.monotonic() - began > _PATIENCE:
            message = f"git cannot list its config in {self.folder}, so its hooks are unknown"
            raise AuthctlError("sandbox", message, "git config --list")
        fields = os.fsdecode(output or b"").split("\0")
        return [
            Setting(scope, origin.removeprefix("file:"), *_key_and_value(text))
            for scope, origin, text in zip(*[iter(fields)] * 3, strict=False)
        ]

    def parse_config(self, content: bytes) -> list[tuple[str, str]] | None:
        output = self.at("/").ask("config", "--file=-", "--list", "-z", given=content)
        if output is None:
            return None
        return list(map(_key_and_value, os.fsdecode(output).split("\0")[:-1]))

    def merge(self, ours: bytes, base: bytes, theirs: bytes, *, by_key: bool) -> bytes | None:
        """Merge three ways, by line or as git's config. Returns None for a conflict."""
        import tempfile  # slow to load
        from pathlib import Path

        with tempfile.TemporaryDirectory() as folder:
            git, texts = self.at(folder), {"ours": ours, "base": base, "theirs": theirs}
            for name, content in texts.items():
                Path(folder, name).write_bytes(content)
            if not by_key:
                return git.ask("merge-file", "--stdout", *texts)
            configs = [each for each in map(self.parse_config, texts.values()) if each is not None]
            if len(configs) < len(texts):
                return None
            for key in dict(configs[1] + configs[2]):
                mine, old, new = ([v for k, v in each if k == key] for each in configs)
                if new not in (old, mine):
                    if mine != old:
                        return None
                    git.ask("config", "--file=ours", "--unset-all", "--", key)
                    for value in new:
                        git.must("config", "--file=ours", "--add", "--", key, value)
            return Path(folder, "ours").read_bytes()


class History:
    """What the repository held before the run.

    A tool can forge refs and overwrite objects. So this starts from the commits that were noted
    before it ran, and checks the hash of every object on the way.
    """

    def __init__(self, git: Git) -> None:
        self._git = git
        self._tips = (git.ask("show-ref", "--head", "--hash") or b"").split()
        self._answers: dict[tuple[str, File], bool] = {}

    def had(self, path: str, file: File) -> bool:
        """Whether some commit has these bytes at `path`, which starts at the top of the tree."""
        if self._tips and (path, file) not in self._answers:
            self._answers[path, file] = False
            with (
                contextlib.suppress(OSError, ValueError),
                self._git.start("cat-file", "--batch", preexec_fn=_end_in_time) as git,
            ):
                assert git.stdin and git.stdout
                objects = _Objects(git.stdin, git.stdout, len(self._tips[0]) // 2)
                wanted = (b"%o" % file.mode, objects.name(b"blob", file.content))
                steps = os.fsencode(path).split(b"/")
                found = (objects.entry(tree, steps) for tree in objects.trees(self._tips))
                self._answers[path, file] = bool(objects.read(wanted[1])[0]) and wanted in found
        return self._answers.get((path, file), False)


class _Objects:
    def __init__(self, questions: IO[bytes], answers: IO[bytes], hash_size: int) -> None:
        self._questions, self._answers, self._hash_size = questions, answers, hash_size
        self._entry = re.compile(rb"(?s)(\d+) ([^\0]+)\0(.{%d})" % hash_size)
        self._visited: set[tuple[bytes, int]] = set()

    def name(self, kind: bytes, content: bytes) -> bytes:
        import hashlib  # slow to load

        digest = hashlib.sha1 if self._hash_size == 20 else hashlib.sha256
        return digest(b"%s %d\0%s" % (kind, len(content), content)).hexdigest().encode()

    def read(self, name: bytes) -> tuple[bytes, bytes]:
        """Return an object's kind and content, which are empty if it is missing or forged."""
        self._questions.write(name + b"\n")
        self._questions.flush()
        if len(head := self._answers.readline().split()) != 3:
            return b"", b""
        content = self._answers.read(int(head[2]) + 1)[:-1]
        return (head[1], content) if self.name(head[1], content) == name else (b"", b"")

    def trees(self, tips: Iterable[bytes]) -> Iterator[bytes]:
        """Yield the trees of the commits behind `tips`, nearest first."""
        ahead, seen = deque(dict.fromkeys(tips)), set(tips)
        for _ in range(_MAX_COMMITS):
            kind, content = self.read(ahead.popleft()) if ahead else (None, b"")
            if kind is None:
                return
            head = content.partition(b"\n\n")[0] if kind in (b"commit", b"tag") else b""
            for field, name in re.findall(rb"(?m)^(tree|parent|object) (\w+)$", head):
                if field == b"tree":
                    yield name
                elif name not in seen:
                    seen.add(name)
                    ahead.append(name)

    def entry(self, tree: bytes, steps: list[bytes]) -> tuple[bytes, bytes] | None:
        """Return the mode and name of the file at `steps`, unless an earlier tree led to it."""
        mode = b""
        for depth, step in enumerate(steps):
            if (tree, depth) in self._visited:
                return None
            self._visited.add((tree, depth))
            kind, content = self.read(tree)
            entries = self._entry.findall(content) if kind == b"tree" else []
            if not (match := next((each for each in entries if each[1] == step), None)):
                return None
            mode, tree = match[0], match[2].hex().encode()
        return mode, tree


def is_plain_setting(key: str, value: str) -> bool:
    # An address such as `ext::command` names a program.
    return bool(re.fullmatch(_PLAIN_SETTING, key) and not re.match(r"-|\w+::", value))


def is_remote(key: str) -> bool:
    return key.startswith("remote.") and key.endswith("url")


def is_git_folder(folder: str) -> bool:
    """Whether git could take its config and hooks from here, now or after a `git init`."""
    return folder.endswith("/.git") or sum(os.path.lexists(f"{folder}/{n}") for n in MARKS) > 1


def is_config(path: str) -> bool:
    folder, name = os.path.split(path)
    return name in CONFIGS and is_git_folder(folder)


def top_of(path: str) -> str | None:
    """Return the top of the working tree that holds `path`."""
    folders = (path, *parents(path))
    return next((f for f in folders if read(f"{f}/.git") or read(f"{f}/.git/HEAD")), None)


def shared_folder(top: str) -> str | None:
    """Return the git folder of a worktree or submodule, if that folder names `top` as its own.

    A `.git` file alone could have been written by anyone, to be shown another repository.
    """
    if not (folder := worktrees.git_folder_named_by(top)) or worktrees.is_entry(folder):
        return worktrees.common_folder(top)
    named = re.search(r"(?m)^\s*worktree = ([^\0\n]+)", read(f"{folder}/config"))
    is_own = named and os.path.realpath(os.path.join(folder, named[1])) == top
    return folder if is_own and worktrees.is_git_folder(folder) else None


def borrowed(git_folder: str) -> list[str]:
    """Return the other repositories' folders of objects that this one reads."""
    lines = read(f"{git_folder}/objects/info/alternates").replace("\0", "").splitlines()
    return [os.path.join(f"{git_folder}/objects", line) for line in lines]


def config_text(settings: Iterable[tuple[str, str]]) -> bytes:
    def quoted(text: str) -> str:
        return '"' + re.sub(r'["\\]', r"\\\g<0>", text).replace("\n", "\\n") + '"'

    text = ""
    for key, value in settings:
        section, _, rest = key.partition(".")
        middle, dot, name = rest.rpartition(".")
        text += f"[{section}{f' {quoted(middle)}' * bool(dot)}]\n\t{name} = {quoted(value)}\n"
    return os.fsencode(text)


def pattern(path: str) -> str:
    """Return a pattern for a `.gitignore` that matches one path, which starts with a slash."""
    return re.sub(r"[\\*?\[ ]", r"\\\g<0>", path).replace("\n", "?").replace("\r", "?")


def _key_and_value(text: str) -> tuple[str, str]:
    key, has_value, value = text.partition("\n")
    return key, value if has_value else "true"


def _end_in_time() -> None:
    signal.pthread_sigmask(signal.SIG_UNBLOCK, {signal.SIGALRM})
    signal.alarm(_PATIENCE)
