"""Hear from the kernel (inotify) of each name that changes in a set of folders."""

import os
import struct
from collections.abc import Iterator

from authctl.errors import AuthctlError
from authctl.sandbox.syscalls import libc

MOVED_FROM, MOVED_TO, CREATED, LOST, FOLDER = 0x40, 0x80, 0x100, 0x4000, 0x40000000
_NAMES = MOVED_FROM | MOVED_TO | CREATED
_CONTENT = _NAMES | 0x4 | 0x8 | 0x200  # also a new mode, a finished write and a deletion
_ENDED = 0x8000
_HEAD = struct.Struct("iIII")


class Changes:
    def __init__(self) -> None:
        self.labels: dict[int, object] = {}
        self.descriptor: int = libc.inotify_init1(os.O_NONBLOCK | os.O_CLOEXEC)
        if self.descriptor < 0:
            message = "the sandbox cannot watch its folders, since too many programs use inotify"
            raise AuthctlError("sandbox", message, "sudo sysctl fs.inotify.max_user_instances=1024")

    def watch(self, path: str, label: object = None) -> None:
        """Watch a folder's names, or with a label, any change to a file or in a folder.

        Past the kernel's limit this does nothing. The gate, and a last walk, see to those folders.
        """
        wanted = _CONTENT if label else _NAMES
        if (number := libc.inotify_add_watch(self.descriptor, os.fsencode(path), wanted)) >= 0:
            self.labels[number] = label or path

    def read(self) -> Iterator[tuple[object, str, int, int]]:
        """Yield each event so far: the label or folder, the name, its kind, and a move's number."""
        try:
            data, at = os.read(self.descriptor, 1 << 16), 0
        except BlockingIOError:
            return
        while at < len(data):
            number, what, move, size = _HEAD.unpack_from(data, at)
            at += _HEAD.size + size
            if what & _ENDED:
                self.labels.pop(number, None)
            elif number in self.labels or what & LOST:
                name = os.fsdecode(data[at - size : at].rstrip(b"\0"))
                yield self.labels.get(number), name, what, move
        if len(data) > 1 << 15:  # there may be more
            yield from self.read()
