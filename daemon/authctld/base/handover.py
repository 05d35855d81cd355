"""What the daemon carries through a restart, which replaces its program with `exec`.

The process, its lock and its sockets stay, so no client finds the daemon gone.
"""

import contextlib
import json
import os
import shutil
import socket
import sys
from collections.abc import Callable, Iterator
from typing import NoReturn

import trio

# JSON: descriptors by role. The next release reads it, so a role never changes its meaning.
_VARIABLE = "AUTHCTL_HANDOVER_1"


class Handover:
    def __init__(self) -> None:
        self.leaving = False  # the daemon is ending in order to restart
        self.key: bytes | None = None  # the store's, so that an unlocked store stays unlocked
        self.busy: set[socket.socket] = set()  # clients in the middle of an operation
        self.spending: set[str] = set()  # profiles whose renewal has passed its point of no return
        self._received: dict[str, list[int]] = {}
        self._kept: dict[str, list[int]] = {}

    def receive(self) -> None:
        """Take what the last daemon left. Call it first, so that no child inherits any of it."""
        self._received = json.loads(os.environ.pop(_VARIABLE, "{}"))
        for descriptors in self._received.values():
            for descriptor in descriptors:
                os.set_inheritable(descriptor, False)
        for sock in self.sockets("key"):
            with sock:
                self.key = sock.recv(1024)

    def take(self, role: str) -> list[int]:
        return self._received.pop(role, [])

    def sockets(self, role: str) -> list[socket.socket]:
        return [socket.socket(fileno=descriptor) for descriptor in self.take(role)]

    def keep(self, role: str, descriptor: int) -> None:
        """Pass a descriptor on to the next daemon, if there is a restart."""
        self._kept.setdefault(role, []).append(descriptor)

    def close(self, role: str, sock: socket.socket) -> None:
        """Close a socket, or during a restart, pass it on to the next daemon."""
        if self.leaving and sock.fileno() >= 0:
            self.keep(role, sock.detach())
        sock.close()

    @contextlib.contextmanager
    def closing(self, role: str, sock: socket.socket) -> Iterator[socket.socket]:
        try:
            yield sock
        finally:
            self.close(role, sock)

    def execute(self, environment: dict[str, str]) -> NoReturn:
        if self.key:
            # Unlike a pipe or a file, a socket cannot be opened through /proc.
            ours, theirs = socket.socketpair()
            ours.sendall(self.key)
            self.keep("key", theirs.detach())
        for descriptors in self._kept.values():
            for descriptor in descriptors:
                os.set_inheritable(descriptor, True)
        command = own_command()
        os.execve(command[0], command, environment | {_VARIABLE: json.dumps(self._kept)})


async def until(condition: Callable[[], object], seconds: float) -> None:
    """Wait until `condition` holds or the time is up. It polls, so nobody need announce it."""
    with trio.move_on_after(seconds):
        while not condition():  # noqa: ASYNC110
            await trio.sleep(0.005)


def own_command() -> list[str]:
    """Return how this daemon was started or, if an upgrade has removed that Python, its heir."""
    if not os.path.exists(sys.executable) and (heir := shutil.which("authctld")):
        return [heir]
    return [sys.executable, *sys.orig_argv[1:]]


handover = Handover()  # one, like the process's descriptors
