"""Receive and answer the tool's calls that seccomp has stopped.

Until a call is received, a signal for the tool ends it with EINTR. Afterwards only a fatal one
does. So calls are received at once, even while the guard has no time to answer them.
"""

import contextlib
import fcntl
import os
import select
import struct
import threading
from collections import deque

from authctl.sandbox.syscalls import checked, libc

_RECEIVE, _SEND, _ADD_DESCRIPTOR, _SET_FLAGS = 0xC0502100, 0xC0182101, 0x40182103, 0x40082104
_CONTINUE, _AS_THE_RESULT, _SAME_PROCESSOR, _CLONE_FS = 1, 2, 1, 0x200
_REQUEST, _ANSWER = struct.Struct("QI4xi12x6Q"), struct.Struct("QqiI")
_BLANK = bytes(_REQUEST.size)


class Listener:
    """Inside a `with` block, a second thread does the receiving."""

    def __init__(self, descriptor: int) -> None:
        self.descriptor = descriptor
        # Of each call: its key, the caller's thread, its number and its six arguments.
        self.waiting: deque[tuple[int, ...]] = deque()
        self._bell, self._turn, self._is_away = select.epoll(), threading.Lock(), False
        with contextlib.suppress(OSError):  # from Linux 6.6 on, this halves the delay
            fcntl.ioctl(descriptor, _SET_FLAGS, _SAME_PROCESSOR)
        threading.Thread(target=self._stand_in, daemon=True).start()
        checked(libc.unshare(_CLONE_FS))  # or this thread could no longer enter a mount namespace

    def __enter__(self) -> None:
        self._is_away = True
        self._bell.register(self.descriptor, select.EPOLLIN | select.EPOLLET)

    def __exit__(self, *_: object) -> None:
        with self._turn:
            self._bell.unregister(self.descriptor)
            self._is_away = False

    def receive(self) -> None:
        """Take one call. This blocks unless `poll` has shown that there is one."""
        try:
            self.waiting.append(_REQUEST.unpack(fcntl.ioctl(self.descriptor, _RECEIVE, _BLANK)))
        except OSError:  # a signal has ended the call
            return

    def answer(self, key: int, error: int | None) -> None:
        """End a call with an errno or with 0. With None, the kernel carries it out."""
        answer = _ANSWER.pack(key, 0, -(error or 0), _CONTINUE if error is None else 0)
        try:
            fcntl.ioctl(self.descriptor, _SEND, answer)
        except OSError:  # the caller has gone
            return

    def give(self, key: int, file: int, flags: int) -> None:
        """End an `open` with our descriptor `file`, and close that."""
        given = struct.pack("Q4I", key, _AS_THE_RESULT, file, 0, flags & os.O_CLOEXEC)
        try:
            fcntl.ioctl(self.descriptor, _ADD_DESCRIPTOR, given)
        finally:
            os.close(file)

    def _stand_in(self) -> None:
        calls = select.poll()
        calls.register(self.descriptor, select.POLLIN)
        while True:
            self._bell.poll()
            with self._turn:
                while self._is_away and any(what & select.POLLIN for _, what in calls.poll(0)):
                    self.receive()
