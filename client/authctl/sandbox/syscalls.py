"""The seccomp filters, which libseccomp compiles, and the system calls that Python lacks."""

import ctypes
import errno
import functools
import os
import signal
import socket
import stat
import struct
import termios
from collections.abc import Iterable, Iterator

from authctl.errors import AuthctlError

_ALLOW, _ERRNO, _NOTIFY = 0x7FFF0000, 0x00050000, 0x7FC00000
_GREATER, _MASKED_EQUAL = 6, 7
_INT = 0xFFFFFFFF  # the kernel ignores the upper half of these arguments, so the filter must too
CLONE_NEWNS, _CLONE_NEWUSER = 0x20000, 0x10000000
_LANDLOCK_VERSION, _LANDLOCK_WITH_SOCKET_PATHS = 1, 9
_NETLINK = 16
# These calls have one number on every architecture.
_PIDFD_SEND_SIGNAL, _PIDFD_OPEN, _OPENAT2, _LANDLOCK_RULESET, _FCHMODAT2 = 424, 434, 437, 444, 452
AT_FDCWD, _NO_SYMLINKS, _IN_ROOT = -100, 0x04, 0x10
# Each call that sets a file's mode, and which of its arguments that is.
_CHMODS = {"chmod": 1, "fchmod": 1, "fchmodat": 2, "fchmodat2": 2}
_MAKERS = {"creat": 1, "mknod": 1, "mknodat": 2}
# By kind, the calls that wait for the gate, with a letter for each argument: `d` is a folder's
# descriptor and `p` a path (`D` and `P` a second one), `f` flags, `m` a mode and `a` an address.
CALLS = {
    "open": {"open": "pfm", "openat": "dpfm", "creat": "pm"},
    "mkdir": {"mkdir": "p", "mkdirat": "dp"},
    "mknod": {"mknod": "p", "mknodat": "dp"},
    "symlink": {"symlink": "Pp", "symlinkat": "Pdp"},
    "link": {"link": "pP", "linkat": "dpDP"},
    "rename": {"rename": "pP", "renameat": "dpDP", "renameat2": "dpDPf"},
    "unlink": {"unlink": "p", "unlinkat": "dpf"},
    "rmdir": {"rmdir": "p"},
    "truncate": {"truncate": "p"},
    "chmod": {"chmod": "p", "fchmod": "d", "fchmodat": "dp", "fchmodat2": "dp"},
    "bind": {"bind": "-af"},
    "connect": {"connect": "-af"},
}
libc = ctypes.CDLL(None, use_errno=True)


class Test(ctypes.Structure):
    _fields_ = (
        ("argument", ctypes.c_uint),
        ("comparison", ctypes.c_int),
        ("first", ctypes.c_uint64),
        ("second", ctypes.c_uint64),
    )


Rule = tuple[str, int, list[Test]]  # a call, what becomes of it, and the tests that must all hold


def checked(result: int) -> int:
    if result < 0:
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))
    return result


def memory_file(content: bytes = b"") -> int:
    file = checked(libc.memfd_create(b"authctl", 1))  # closed on exec
    os.pwrite(file, content, 0)
    return file


def open_process(pid: int) -> int:
    """Return a descriptor that is readable once the process has ended."""
    return checked(libc.syscall(_PIDFD_OPEN, pid, 0))


def kill_process(descriptor: int) -> None:
    libc.syscall(_PIDFD_SEND_SIGNAL, descriptor, int(signal.SIGKILL), None, 0)


def open_real(
    path: str, flags: int = os.O_PATH, root: int = AT_FDCWD, *, follow: bool = False
) -> int:
    """Open a path where a tool cannot lead us elsewhere. `follow` takes links within `root`."""
    resolve = _NO_SYMLINKS * (not follow) | _IN_ROOT * (root != AT_FDCWD)
    how = struct.pack("3Q", flags | os.O_CLOEXEC | os.O_NOFOLLOW * (not follow), 0, resolve)
    return checked(libc.syscall(_OPENAT2, root, os.fsencode(path), how, ctypes.c_size_t(24)))


def landlock_guards_sockets() -> bool:
    """Whether the kernel can tell the sandbox's own Unix sockets from the host's (Linux 7.1)."""
    version: int = libc.syscall(_LANDLOCK_RULESET, None, 0, _LANDLOCK_VERSION)
    return version >= _LANDLOCK_WITH_SOCKET_PATHS


@functools.cache
def _libseccomp() -> ctypes.CDLL:
    try:
        library = ctypes.CDLL("libseccomp.so.2")
    except OSError:
        message = "the sandbox needs libseccomp, which is not installed"
        raise AuthctlError("sandbox", message, "sudo apt install libseccomp2") from None
    library.seccomp_init.restype = ctypes.c_void_p
    return library


def number(name: str) -> int:
    """Return a call's number, which is negative if this architecture lacks the call."""
    newer = {"fchmodat2": _FCHMODAT2, "openat2": _OPENAT2}  # than some libseccomps
    return newer.get(name) or int(_libseccomp().seccomp_syscall_resolve_name(name.encode()))


def compile_filter(rules: Iterable[Rule]) -> bytes:
    library = _libseccomp()
    # A call in another architecture's numbering, as from a 32-bit program, ends the caller.
    context = ctypes.c_void_p(library.seccomp_init(_ALLOW))
    failed = False
    for name, action, tests in rules:
        if (call := number(name)) >= 0:
            array = (Test * len(tests))(*tests)
            failed |= library.seccomp_rule_add_array(context, action, call, len(tests), array)
    with open(memory_file(), "rb") as file:
        failed |= library.seccomp_export_bpf(context, file.fileno())
        library.seccomp_release(context)
        if failed:
            message = "libseccomp cannot build the sandbox's filter; upgrade it"
            raise AuthctlError("sandbox", message)
        file.seek(0)
        return file.read()


def equal(argument: int, value: int, mask: int = _INT) -> Test:
    return Test(argument, _MASKED_EQUAL, mask, value)


def has(argument: int, bits: int) -> Test:
    return equal(argument, bits, bits)


def calls() -> Iterator[tuple[str, str, str]]:
    return ((name, kind, each[name]) for kind, each in CALLS.items() for name in each)


def gated() -> Iterator[Rule]:
    """Yield the calls that wait for the gate."""
    for name, kind, arguments in calls():
        if kind == "open" and "f" in arguments:  # O_PATH too, since /proc can open its result again
            yield name, _NOTIFY, [equal(arguments.index("f"), 0, os.O_DIRECTORY)]
        elif kind == "chmod":
            yield name, _NOTIFY, [has(_CHMODS[name], stat.S_ISGID)]
        elif "a" not in arguments or not landlock_guards_sockets():
            yield name, _NOTIFY, []


def refused() -> Iterator[Rule]:
    """Yield what no process in a sandbox may do."""
    absent, denied = _ERRNO | errno.ENOSYS, _ERRNO | errno.EPERM
    # The kernel's keyring, and calls whose arguments no filter sees. libc falls back from those.
    for name in ("add_key", "keyctl", "request_key", "io_uring_setup", "clone3", "openat2"):
        yield name, absent, []
    # Typing into the terminal, and changing or redirecting it.
    for request in (termios.TIOCSTI, termios.TIOCLINUX, termios.TIOCSETD, termios.TIOCCONS):
        yield "ioctl", denied, [equal(1, request)]
    # In a namespace of its own, a tool could delete the files that our mounts cover.
    for name in ("unshare", "clone"):
        yield name, denied, [has(0, _CLONE_NEWUSER)]
    # A set-uid file would let other users of the host become this one. The gate sees to chmod's
    # set-gid, which shared folders need.
    for name, mode in _CHMODS.items():
        yield name, denied, [has(mode, stat.S_ISUID)]
    for bit in (stat.S_ISUID, stat.S_ISGID):
        for name, mode in _MAKERS.items():
            yield name, denied, [has(mode, bit)]
        for name, flags in (("open", 1), ("openat", 2)):
            for making in (os.O_CREAT, os.O_TMPFILE):
                yield name, denied, [has(flags, making), has(flags + 1, bit)]
    # Families such as vsock lead out of any network namespace.
    yield "socket", _ERRNO | errno.EAFNOSUPPORT, [Test(0, _GREATER, _NETLINK, 0)]
    if not landlock_guards_sockets():  # the gate sees each connection, but not each datagram
        for name in ("socket", "socketpair"):
            for kind in (socket.SOCK_DGRAM, socket.SOCK_RAW):
                yield name, _ERRNO | errno.EACCES, [equal(0, socket.AF_UNIX), equal(1, kind, 0xF)]
