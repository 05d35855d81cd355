"""The seccomp filter, which libseccomp compiles, and calls that some builds of Python lack."""

import ctypes
import errno
import os
import signal
import socket
import termios
from collections.abc import Iterator

from authctl.errors import AuthctlError

_ALLOW, _ERRNO = 0x7FFF0000, 0x00050000
_GREATER, _MASKED_EQUAL = 6, 7
_INT = 0xFFFFFFFF  # the kernel ignores the upper half of these arguments, so the filter must too
_CLONE_NEWUSER = 0x10000000
_LANDLOCK_CREATE_RULESET, _LANDLOCK_VERSION = 444, 1
_LANDLOCK_WITH_SOCKET_PATHS = 9
_NETLINK = 16
_PIDFD_SEND_SIGNAL, _PIDFD_OPEN, _CLOEXEC = 424, 434, 1
_libc = ctypes.CDLL(None, use_errno=True)


class _Test(ctypes.Structure):
    _fields_ = (
        ("argument", ctypes.c_uint),
        ("comparison", ctypes.c_int),
        ("first", ctypes.c_uint64),
        ("second", ctypes.c_uint64),
    )


def memory_file(content: bytes = b"") -> int:
    file = _checked(_libc.memfd_create(b"authctl", _CLOEXEC))
    os.pwrite(file, content, 0)
    return file


def open_process(pid: int) -> int:
    """A descriptor that is readable once the process has ended."""
    return _checked(_libc.syscall(_PIDFD_OPEN, pid, 0))


def kill_process(descriptor: int) -> None:
    _libc.syscall(_PIDFD_SEND_SIGNAL, descriptor, int(signal.SIGKILL), None, 0)


def _checked(result: int) -> int:
    if result < 0:
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))
    return result


def landlock_guards_sockets() -> bool:
    """Whether the kernel can tell the sandbox's own Unix sockets from the host's (Linux 7.1)."""
    version: int = _libc.syscall(_LANDLOCK_CREATE_RULESET, None, 0, _LANDLOCK_VERSION)
    return version >= _LANDLOCK_WITH_SOCKET_PATHS


def compile_filter(*, unix_sockets: bool) -> int:
    """A descriptor from which bubblewrap can read the filter."""
    try:
        library = ctypes.CDLL("libseccomp.so.2")
    except OSError:
        message = "the sandbox needs libseccomp, which is not installed"
        raise AuthctlError("sandbox", message, "sudo apt install libseccomp2") from None
    library.seccomp_init.restype = ctypes.c_void_p
    # A call in another architecture's numbering, as from a 32-bit program, ends the caller.
    context = ctypes.c_void_p(library.seccomp_init(_ALLOW))
    file, failed = memory_file(), False
    for name, error, tests in _refused(unix_sockets):
        number = library.seccomp_syscall_resolve_name(name.encode())
        array = (_Test * len(tests))(*tests)
        failed |= library.seccomp_rule_add_array(context, _ERRNO | error, number, len(tests), array)
    failed |= library.seccomp_export_bpf(context, file)
    library.seccomp_release(context)
    if failed:
        raise AuthctlError("sandbox", "libseccomp cannot build the sandbox's filter; upgrade it")
    os.lseek(file, 0, os.SEEK_SET)
    return file


def _equal(argument: int, value: int, mask: int = _INT) -> _Test:
    return _Test(argument, _MASKED_EQUAL, mask, value)


def _refused(unix_sockets: bool) -> Iterator[tuple[str, int, list[_Test]]]:
    # The kernel's keyring; and io_uring, whose operations no filter sees.
    for name in ("add_key", "keyctl", "request_key", "io_uring_setup"):
        yield name, errno.ENOSYS, []
    # Typing into the terminal, and changing or redirecting it.
    for request in (termios.TIOCSTI, termios.TIOCLINUX, termios.TIOCSETD, termios.TIOCCONS):
        yield "ioctl", errno.EPERM, [_equal(1, request)]
    # In a namespace of its own, a tool could delete the files that our mounts cover.
    new_user = _equal(0, _CLONE_NEWUSER, _CLONE_NEWUSER)
    yield "unshare", errno.EPERM, [new_user]
    yield "clone", errno.EPERM, [new_user]
    yield "clone3", errno.ENOSYS, []  # its flags are out of a filter's sight; libc falls back
    # Families such as vsock lead out of any network namespace.
    yield "socket", errno.EAFNOSUPPORT, [_Test(0, _GREATER, _NETLINK, 0)]
    if not unix_sockets:
        yield "socket", errno.EACCES, [_equal(0, socket.AF_UNIX)]
        for kind in (socket.SOCK_DGRAM, socket.SOCK_RAW):  # such a pair can send to any address
            yield "socketpair", errno.EACCES, [_equal(1, kind, 0xF)]
