"""Bounded reads and atomic writes. All of these block."""

import contextlib
import errno
import fcntl
import os
import stat
import sys
from pathlib import Path

from authctl.common.text import decode
from authctl.common.text import parse_object as parse_object
from authctl.errors import AuthctlError

MAX_TEXT_FILE = 1024 * 1024
_MOUNTED_SINGLY = (errno.EBUSY, errno.EXDEV)
_READ_ONLY = (errno.EACCES, errno.EPERM, errno.EROFS)


class PartlyWritten(OSError):
    """A write in place broke off, so the file may be neither the old one nor the new."""


def too_new(what: str) -> AuthctlError:
    """The error for anything that a later release stored.

    It names no package to install, because `authctl` on PyPI is somebody else's.
    """
    advice = "Upgrade it from where you installed it, then restart the daemon"
    message = f"{what} needs a newer authctl. {advice}"
    return AuthctlError("newer_format", message, "authctl restart")


def read_bytes(path: Path, limit: int = MAX_TEXT_FILE) -> bytes | None:
    """The file's content, or None if there is no such file."""
    try:
        # O_NONBLOCK: a FIFO in the file's place must not hang the daemon.
        with open(path, "rb", opener=lambda p, flags: os.open(p, flags | os.O_NONBLOCK)) as file:
            if not stat.S_ISREG(os.fstat(file.fileno()).st_mode):
                raise AuthctlError("bad_input", "it is not a regular file")
            data = file.read(limit + 1)
    except (FileNotFoundError, NotADirectoryError):
        return None
    except OSError as error:
        raise AuthctlError("unreadable", f"it cannot be read ({error.strerror})") from None
    if len(data) > limit:
        raise AuthctlError("too_large", f"it is larger than {limit // 1024} KiB")
    return data


def read_text(path: Path) -> str | None:
    data = read_bytes(path)
    return None if data is None else decode(data)


def write_atomic(path: Path, data: bytes) -> None:
    """Replace the file, mode 0600, so that a crash leaves the old content or the new, whole.

    A symlink is kept and its target replaced. Callers take turns: the scratch name is fixed, so
    that crashes cannot pile up copies of a secret. A file that is mounted singly cannot be
    replaced, so it is written in place while the scratch file holds a whole copy.
    """
    target = Path(os.path.realpath(path))
    scratch = target.with_name(f".{target.name}.authctl-new")
    scratch.unlink(missing_ok=True)
    try:
        descriptor = os.open(scratch, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600)
        try:
            _write_all(descriptor, data, 0)
            _flush(descriptor)
        finally:
            os.close(descriptor)
        try:
            os.replace(scratch, target)
        except OSError as error:
            if error.errno not in _MOUNTED_SINGLY:
                raise
            _write_in_place(target, data)
            scratch.unlink()
    except PartlyWritten:
        raise
    except OSError:
        with contextlib.suppress(OSError):
            scratch.unlink()
        raise
    folder = os.open(target.parent, os.O_RDONLY)
    try:
        _flush(folder)
    finally:
        os.close(folder)


def write_users_file(path: Path, data: bytes) -> None:
    """As `write_atomic`, but in place where only the file is writable, and not its folder."""
    try:
        write_atomic(path, data)
    except OSError as error:
        if error.errno not in _READ_ONLY or not os.access(path, os.W_OK):
            raise
        _write_in_place(path, data)


def _write_in_place(path: Path, data: bytes) -> None:
    descriptor = os.open(path, os.O_WRONLY)
    try:
        size = os.fstat(descriptor).st_size
        try:
            _write_all(descriptor, data[size:], size)  # a full disk must leave the old content
        except OSError:
            os.ftruncate(descriptor, size)
            raise
        try:
            _write_all(descriptor, data[:size], 0)
            os.ftruncate(descriptor, len(data))
            _flush(descriptor)
        except OSError as error:
            raise PartlyWritten(error.errno, error.strerror) from None
    finally:
        os.close(descriptor)


def _write_all(descriptor: int, data: bytes, offset: int) -> None:
    os.lseek(descriptor, offset, os.SEEK_SET)
    while data:
        data = data[os.write(descriptor, data) :]


def _flush(descriptor: int) -> None:
    os.fsync(descriptor)
    if sys.platform == "darwin":
        # fsync there stops at the drive's cache. Not every file system offers more.
        with contextlib.suppress(OSError):
            fcntl.fcntl(descriptor, fcntl.F_FULLFSYNC)
