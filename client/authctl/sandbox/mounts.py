"""Add mounts to a running sandbox, from a process that stays outside it."""

import contextlib
import ctypes
import errno
import fcntl
import os
import struct
from collections.abc import Iterator

from authctl.sandbox import nofollow, syscalls
from authctl.sandbox.syscalls import checked, libc

_NS_GET_USERNS, _OPEN_TREE, _MOVE_MOUNT, _MOUNT_SETATTR = 0xB701, 428, 429, 442
_WHOLE_TREE = 0x1000 | 0x8000  # AT_EMPTY_PATH and AT_RECURSIVE
_CLONE, _BY_DESCRIPTORS, _NO_SETUID_OR_DEVICES = 1, 0x04 | 0x40, 2 | 4


class Mounts:
    def __init__(self, init: int) -> None:
        """Join the sandbox's user namespace. That gives this process, and no tool, every right."""
        # Held open, so that the mounts can still be checked once the tool has ended.
        self._theirs = os.open(f"/proc/{init}/ns/mnt", os.O_RDONLY)
        checked(libc.setns(fcntl.ioctl(self._theirs, _NS_GET_USERNS), 0))
        self.root = os.open(f"/proc/{init}/root", os.O_PATH)
        checked(libc.unshare(syscalls.CLONE_NEWNS))  # the host's files, where we may bind them
        self._ours = os.open("/proc/self/ns/mnt", os.O_RDONLY)
        self._folder = os.open(".", os.O_PATH)

    def open(self, path: str, flags: int = os.O_PATH, *, follow: bool = False) -> int:
        """Open a path as the tool sees it. Without `follow`, it must be a real one."""
        return syscalls.open_real(path, flags, self.root, follow=follow)

    @contextlib.contextmanager
    def above(self, path: str) -> Iterator[tuple[int, str]]:
        """Open the folder that holds a real path, and give it with the last name."""
        folder, name = os.path.split(path)
        with nofollow.closing(self.open(folder)) as inside:
            yield inside, name

    def exists(self, path: str) -> bool:
        return os.path.lexists(f"/proc/self/fd/{self.root}{path}")

    def shows(self, source: str, path: str) -> bool:
        """Whether our file `source` is mounted at `path`."""
        try:
            with nofollow.closing(self.open(path)) as inside:
                is_same = os.path.samestat(os.fstat(inside), os.lstat(source))
                return is_same and (source != path or self._is_mount(inside, path))
        except OSError:
            return False

    def add(self, source: str, path: str, *, writable: bool) -> None:
        """Show `source` at `path`, unless it is there already."""
        if self.shows(source, path) and (writable or self.is_read_only(path)):
            return
        wanted = struct.pack("4Q", _NO_SETUID_OR_DEVICES | (not writable), 0, 0, 0)
        with nofollow.closing(syscalls.open_real(source)) as file:
            tree = checked(libc.syscall(_OPEN_TREE, file, b"", _CLONE | _WHOLE_TREE))
        with nofollow.closing(tree), nofollow.closing(self.open(path)) as target:
            size = ctypes.c_size_t(len(wanted))
            checked(libc.syscall(_MOUNT_SETATTR, tree, b"", _WHOLE_TREE, wanted, size))
            checked(libc.setns(self._theirs, 0))
            try:
                checked(libc.syscall(_MOVE_MOUNT, tree, b"", target, b"", _BY_DESCRIPTORS))
            finally:
                checked(libc.setns(self._ours, 0))
                os.fchdir(self._folder)
        if not self.shows(source, path):
            raise OSError(errno.ESTALE, "it keeps being replaced")

    def is_read_only(self, path: str) -> bool:
        with nofollow.closing(self.open(path)) as inside:
            return bool(os.statvfs(inside).f_flag & os.ST_RDONLY)

    def _is_mount(self, inside: int, path: str) -> bool:
        def mount(descriptor: int) -> str:
            with open(f"/proc/self/fdinfo/{descriptor}") as lines:
                return next(line for line in lines if line.startswith("mnt_id"))

        with self.above(path) as (above, _):
            return mount(inside) != mount(above)
