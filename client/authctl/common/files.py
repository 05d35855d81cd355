"""Read and write small files that hold no secret."""

import contextlib
import os
import stat

from authctl.errors import AuthctlError

_MAX_BYTES = 256 * 1024
_MAX_TEXT = 16 * 1024 * 1024


def read(path: str, limit: int = _MAX_BYTES) -> str:
    """Return the start of a file that a program wrote, decoded as paths are, or nothing."""
    return os.fsdecode(_start_of(path, limit))


def read_text(path: str | os.PathLike[str]) -> str:
    """Return the text of a file that a person may have saved, or nothing."""
    return _start_of(path, _MAX_TEXT).decode("utf-8-sig", errors="replace")


def _start_of(path: str | os.PathLike[str], limit: int) -> bytes:
    # Only of a regular file: a pipe could block us, and reading would use it up.
    with contextlib.suppress(OSError, ValueError):
        if stat.S_ISREG(os.stat(path).st_mode):
            with open(os.open(path, os.O_RDONLY | os.O_NONBLOCK), "rb") as file:
                return file.read(limit) or b""
    return b""


def write(path: str | os.PathLike[str], content: bytes, mode: int) -> None:
    """Replace a file whole. A link in its place is replaced too, and not followed."""
    folder, name = os.path.split(path)
    draft = os.path.join(folder, f".{name}.{os.urandom(4).hex()}")
    try:
        os.makedirs(folder, exist_ok=True)
        with open(draft, "xb") as file:
            os.fchmod(file.fileno(), mode)
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, path)
    except OSError as error:
        with contextlib.suppress(OSError):
            os.unlink(draft)
        raise AuthctlError("not_saved", f"cannot write {path} ({error.strerror})") from None
