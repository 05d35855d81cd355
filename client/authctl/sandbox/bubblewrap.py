"""Start bubblewrap on a view of the host's files."""

import os
import re
import signal
import socket
import struct
import subprocess
import sys
from collections.abc import Iterator, Sequence
from typing import Any

from authctl.errors import AuthctlError
from authctl.sandbox import programs, syscalls
from authctl.sandbox.view import Access, View, home_path

_ISOLATION = (
    "--unshare-user --unshare-pid --unshare-ipc --unshare-uts --unshare-cgroup-try --unshare-net"
    " --cap-drop ALL --die-with-parent --dev /dev --tmpfs /tmp --tmpfs /var/tmp --proc /proc"
)
_CONTAINER = "or run the tool in a container (`authctl grant create TOOL --container` shows how)"
_RESTRICTED = r"namespace|[ug]id map|RTM_NEW|mount proc|make / slave|pivot_root"
MAX_MESSAGE = 4096


def check_system() -> None:
    if sys.platform != "linux":
        message = f"--sandbox needs Linux. Use a Linux machine, {_CONTAINER}"
        raise AuthctlError("sandbox", message)
    for descriptor in filter(os.path.isdir, (0, 1, 2)):  # `..` from there leads anywhere
        raise AuthctlError("sandbox", f"descriptor {descriptor} is a folder. Redirect it to a file")


def find(view: View) -> str:
    if not (program := programs.trusted("bwrap", view)):
        message = f"--sandbox needs bubblewrap, which is not on the PATH. Install it, {_CONTAINER}"
        raise AuthctlError("sandbox", message, "sudo apt install bubblewrap")
    return program


def try_out() -> str:
    """Start an empty sandbox, and return bubblewrap's path. This changes no file."""
    check_system()
    program, view = find(View()), programs.system()
    process = start(program, view, ["/bin/sh", "-c", ":"], stdin=subprocess.DEVNULL)
    if (errors := process.communicate()[1]) or process.returncode:
        raise failure(errors)
    return program


def start(
    program: str, view: View, words: Sequence[str], passed: Sequence[int] = (), **options: Any
) -> "subprocess.Popen[bytes]":
    """Run `words`, which may start with more options. Only the outermost mounts are made."""
    seccomp = syscalls.memory_file(syscalls.compile_filter(syscalls.refused()))
    arguments = (*_ISOLATION.split(), "--seccomp", str(seccomp), *_mounts(view))
    listed = syscalls.memory_file(os.fsencode("".join(f"{each}\0" for each in arguments)))
    kept = ("LD_LIBRARY_PATH", "LANG", "LC_ALL", "LC_CTYPE", "PATH")
    # What the terminal sends to all of us is for the tool, and would end bubblewrap.
    mask = signal.pthread_sigmask(signal.SIG_BLOCK, signal.valid_signals() - {signal.SIGCHLD})
    try:
        return subprocess.Popen(
            [program, "--args", str(listed), *words],
            env={name: os.environ[name] for name in kept if name in os.environ},
            cwd="/",
            stderr=subprocess.PIPE,
            pass_fds=(seccomp, listed, *passed),
            **options,
        )
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)
        os.close(seccomp)
        os.close(listed)


def _mounts(view: View) -> Iterator[str]:
    for link, target in view.links.items():
        if not view.access(link):
            yield from ("--symlink", target, link)
    for path, access in view.mounts():
        if not view.around(path) and access in (Access.READ, Access.WRITE):
            kind = "--bind" if access is Access.WRITE else "--ro-bind"
            yield from (kind, view.sources.get(path, path), path)
    if os.path.exists("/proc/keys"):
        yield from ("--ro-bind", "/dev/null", "/proc/keys")
    yield from ("--dir", home_path())
    # Root may write to /proc/sys with no capability.
    yield from ("--remount-ro", "/proc", "--remount-ro", "/")


def line() -> tuple[socket.socket, socket.socket]:
    """Return our end and the other of a line for `receive`."""
    ours, theirs = socket.socketpair(type=socket.SOCK_SEQPACKET)
    ours.setsockopt(socket.SOL_SOCKET, socket.SO_PASSCRED, 1)
    return ours, theirs


def receive(line: socket.socket, word: str) -> tuple[int, int, int]:
    """Return the message's number, its sender's pid, and the descriptor that it carries."""
    data, extras, _, _ = line.recvmsg(MAX_MESSAGE, 256, socket.MSG_CMSG_CLOEXEC)
    said, _, number = data.decode().partition(" ")
    if said != word:
        raise EOFError
    extra = {kind: struct.unpack_from("i", content)[0] for _, kind, content in extras}
    return int(number), extra[socket.SCM_CREDENTIALS], extra.get(socket.SCM_RIGHTS, -1)


def failure(errors: bytes) -> AuthctlError:
    lines = errors.decode(errors="replace").strip().splitlines() or ["it gave no reason"]
    message = f"bubblewrap cannot make the sandbox ({lines[-1].removeprefix('bwrap: ')})"
    if re.search(_RESTRICTED, lines[-1]):
        message += (
            ". This system restricts user namespaces. Allow them for bwrap (on Ubuntu with an "
            "AppArmor profile, elsewhere with the sysctl user.max_user_namespaces)"
        )
    else:
        message += ". Fix that"
    return AuthctlError("sandbox", f"{message}, {_CONTAINER}")
