"""Who is at the other end of a Unix socket.

Only the user id proves anything. A process chooses its name and its folder, so those are labels.
"""

import os
import socket
import struct
import sys
import time
from collections.abc import Callable
from functools import cached_property
from typing import Any, Literal, NamedTuple, TypeVar

T = TypeVar("T")
_SOL_LOCAL, _LOCAL_PEERCRED, _LOCAL_PEERPID = 0, 1, 2  # macOS <sys/un.h>
_XUCRED_SIZE = 76  # version, uid, a count and 16 groups
_ANCESTORS = 3  # enough for `authctl token`, a shell, and the tool that ran it
_REUSE_FOR = 1.0  # seconds; the Python library connects anew for each look-up
_MAX_REMEMBERED = 256


class Process(NamedTuple):
    """What could be read of a process. Its arguments never are."""

    pid: int | None = None
    started: float | None = None  # tells it from a later one with the same pid
    program: str | None = None
    exe: str | None = None
    cwd: str | None = None
    parents: tuple[str, ...] = ()  # their programs, nearest first


class _Facts(NamedTuple):
    name: str
    parent: int
    started: float
    terminal: int = 0  # the device's number, if the process is in its foreground


_recent: dict[int, tuple[float, Process]] = {}
_lineages: dict[int, tuple[float, dict[int, float]]] = {}


def peer_uid(sock: socket.socket, platform: str = sys.platform) -> int:
    if platform == "darwin":
        user = sock.getsockopt(_SOL_LOCAL, _LOCAL_PEERCRED, _XUCRED_SIZE)
        return int(struct.unpack_from("II", user)[1])
    return _pid_and_uid(sock)[1]


def _pid_and_uid(sock: socket.socket) -> tuple[int, ...]:
    return struct.unpack("iII", sock.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, 12))


class Peer:
    """The process that opened a connection. `pid` is 0 if it is outside our pid namespace."""

    def __init__(self, pid: int) -> None:
        self.pid = pid

    @classmethod
    def of(cls, sock: socket.socket, platform: str = sys.platform) -> "Peer":
        if platform == "darwin":
            return cls(sock.getsockopt(_SOL_LOCAL, _LOCAL_PEERPID))
        return cls(_pid_and_uid(sock)[0])

    @cached_property
    def process(self) -> Process:
        """As it was when first asked for, or up to a second before."""
        return _recall(_recent, self.pid, describe)

    @cached_property
    def ancestors(self) -> dict[int, float]:
        """When each process above it started, by pid, nearest first. They end at this daemon."""
        return _recall(_lineages, self.pid, _ancestors)


NOBODY = Peer(0)


def _recall(memory: dict[int, tuple[float, T]], pid: int, read: Callable[[int], T]) -> T:
    now = time.monotonic()
    if (known := memory.get(pid)) is None or now - known[0] > _REUSE_FOR:
        if len(memory) >= _MAX_REMEMBERED:
            memory.clear()
        known = memory[pid] = now, read(pid)
    return known[1]


def _ancestors(pid: int) -> dict[int, float]:
    found: dict[int, float] = {}
    facts = _read(pid)
    while facts and (pid := facts.parent) != os.getpid() and pid not in found:
        if facts := _read(pid):
            found[pid] = facts.started
    return found


def describe(pid: int) -> Process:
    """The process as it is now."""
    if (facts := _read(pid)) is None:
        return Process(pid or None)
    parents: list[str] = []
    parent = facts.parent
    while len(parents) < _ANCESTORS and (above := _read(parent)):
        parents.append(_program(parent, above.name))
        parent = above.parent
    exe, cwd = _path(pid, "exe"), _path(pid, "cwd")
    return Process(pid, facts.started, _program(pid, facts.name), exe, cwd, tuple(parents))


def is_running(process: Process) -> bool:
    facts = _read(process.pid or 0)
    return facts is not None and facts.started == process.started


def terminal_of(process: Process) -> str | None:
    """Its terminal, if it is in the foreground there. Only Linux tells us."""
    if (facts := _read(process.pid or 0)) and facts.terminal:
        major, minor = os.major(facts.terminal), os.minor(facts.terminal)
        path = f"/dev/tty{minor}" if major == 4 else f"/dev/pts/{minor}"
        try:
            # A container's pseudo-terminals have the same numbers as ours, on another device.
            ours, theirs = os.stat(path), os.stat(f"/proc/{process.pid}/root{path}")
        except OSError:
            return None
        if ours.st_rdev == facts.terminal and os.path.samestat(ours, theirs):
            return path
    return None


def _program(pid: int, name: str) -> str:
    """Return the kernel's name for it, which is a script's own and not its interpreter's."""
    if len(name) >= 15 or " " in name or ":" in name:
        file = os.path.basename(_path(pid, "exe") or "")
        if name == file or (len(name) >= 15 and file.startswith(name)):  # the kernel cut it short
            return file
    # Some programs put their arguments into their name, as in "tmux: server".
    return name.partition(" ")[0].removesuffix(":")


def _read(pid: int, platform: str = sys.platform) -> _Facts | None:
    """Return what the kernel says of a process, or None if it has ended or is hidden from us."""
    if pid <= 0:
        return None
    if platform != "linux":
        told = _ask_psutil(pid, "name", "ppid", "create_time")
        return _Facts(told["name"] or "", told["ppid"] or 0, told["create_time"]) if told else None
    try:
        with open(f"/proc/{pid}/stat", "rb", buffering=0) as file:
            name, _, rest = file.read(4096).partition(b"(")[2].rpartition(b")")
    except OSError:
        return None
    if len(stat := rest.split()) < 20 or stat[0] == b"Z":  # see proc_pid_stat(5)
        return None
    terminal = int(stat[4]) if stat[2] == stat[5] else 0
    return _Facts(os.fsdecode(name), int(stat[1]), int(stat[19]), terminal)


def _path(pid: int, what: Literal["exe", "cwd"], platform: str = sys.platform) -> str | None:
    if platform != "linux":
        return _ask_psutil(pid, what).get(what)
    try:
        return os.readlink(f"/proc/{pid}/{what}")
    except OSError:
        return None


def _ask_psutil(pid: int, *facts: str) -> dict[str, Any]:
    import psutil  # Linux does without it, and saves its memory

    try:
        return psutil.Process(pid).as_dict(facts)
    except psutil.Error:
        return {}
