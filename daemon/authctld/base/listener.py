"""Listen on a Unix socket that only its owner can open."""

import contextlib
import errno
import os
import socket
import stat
from collections.abc import Iterator

import trio

from authctl.common import places
from authctl.connection import connect
from authctl.errors import DOCTOR, AuthctlError
from authctld.base.handover import handover
from authctld.base.log import log

_BACKLOG = 4096
_NO_SOCKETS = (errno.EPERM, errno.EOPNOTSUPP, errno.ENOSYS, errno.EINVAL)  # as FAT and SMB answer


class SocketFile:
    """A listening socket, and the file through which clients reach it."""

    def __init__(self, sock: socket.socket, path: str) -> None:
        self.sock, self.path = sock, path
        self.inode = _inode(path)

    def is_replaced(self) -> bool:
        return _inode(self.path) not in (None, self.inode)

    def mend(self) -> None:
        """Listen again if the file is gone. `sock` stays the same object, and `accept` goes on."""
        if _inode(self.path) is None:
            places.own_socket()  # makes the folder for a long path again, unless another user has
            with socket.socket(socket.AF_UNIX) as new:
                _bind(new, self.path)
                trio.lowlevel.notify_closing(self.sock)
                os.dup2(new.fileno(), self.sock.fileno(), inheritable=False)
            self.inode = _inode(self.path)
            log.warning("the socket file was deleted, and has been made again")


@contextlib.contextmanager
def socket_file(path: str) -> Iterator[SocketFile]:
    """Listen at `path` until the block ends. A dead socket file there is replaced."""
    handed = [sock for sock in handover.sockets(path) if os.path.exists(path)]
    with handover.closing(path, handed[0] if handed else socket.socket(socket.AF_UNIX)) as sock:
        if not handed:
            _bind(sock, path)
        file = SocketFile(sock, path)
        try:
            yield file
        finally:
            with contextlib.suppress(OSError):
                if not (file.is_replaced() or handover.leaving):
                    os.unlink(path)


async def accept(listener: socket.socket) -> socket.socket:
    """Return the next connection."""
    listener.setblocking(False)
    while True:
        try:
            await trio.lowlevel.wait_readable(listener)
            return listener.accept()[0]
        except (BlockingIOError, ConnectionError):
            pass
        except trio.ClosedResourceError:
            if listener.fileno() < 0:  # otherwise it has been mended
                raise
        except OSError as error:  # out of descriptors, most likely
            log.warning("cannot accept a client (%s)", error.strerror)
            await trio.sleep(0.5)


def _bind(sock: socket.socket, path: str) -> None:
    try:
        _clear(path)
        sock.bind(path)
        os.chmod(path, 0o600)
        sock.listen(_BACKLOG)
        sock.setblocking(False)
    except OSError as error:
        reason = error.strerror or error
        message = f"cannot listen on {path} ({reason})"
        if error.errno in _NO_SOCKETS:
            message = (
                f"the file system of {os.path.dirname(path)} cannot hold a socket ({reason}). "
                "Set AUTHCTL_HOME to a folder on a local disk"
            )
        raise AuthctlError("no_socket", message) from None


def _inode(path: str) -> int | None:
    try:
        return os.stat(path).st_ino
    except OSError:
        return None


def _clear(path: str) -> None:
    if not os.path.lexists(path):
        return
    if not stat.S_ISSOCK(os.lstat(path).st_mode):
        raise AuthctlError("no_socket", f"{path} is not a socket; move it away")
    if live := connect(path):
        live.close()
        raise AuthctlError("no_socket", f"another program listens on {path}", DOCTOR)
    os.unlink(path)
