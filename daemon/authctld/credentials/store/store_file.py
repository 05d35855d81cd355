"""Read and write the store's file, and tell how far a write got."""

import contextlib
import os
import tempfile
import time
from pathlib import Path

import trio

from authctl.errors import DOCTOR, AuthctlError
from authctld.base.files import PartlyWritten, read_bytes, write_atomic
from authctld.credentials.store.envelope import Envelope
from authctld.credentials.store.holder import damaged

NAME = "store.json"
MAX_BYTES = 64 * 1024 * 1024


class Unflushed(AuthctlError):
    """The file is the new one, but a power cut could still undo that."""


class Uncertain(AuthctlError):
    """The file may be the old one or the new."""


async def read(path: Path) -> Envelope | None:
    """Return the file's envelope, or None if there is no store yet."""
    if (data := await trio.to_thread.run_sync(read_bytes, path, MAX_BYTES)) is not None:
        return Envelope.from_bytes(data)
    if os.path.islink(path):  # to a volume that is not mounted yet, perhaps
        raise damaged("it is a link to a file that is missing")
    return None


async def write(path: Path, envelope: Envelope) -> None:
    """Replace the file. After any error but Unflushed and Uncertain, the file is as it was."""
    data = envelope.to_bytes()
    if len(data) > MAX_BYTES:  # it could never be read again
        raise AuthctlError("not_saved", f"the store would be over {MAX_BYTES // 2**20} MiB")
    try:
        await trio.to_thread.run_sync(write_atomic, path, data)
    except PartlyWritten as error:
        raise cannot_write(path, error, Uncertain) from None
    except OSError as error:
        try:
            replaced = await trio.to_thread.run_sync(read_bytes, path, MAX_BYTES) == data
        except AuthctlError:
            raise cannot_write(path, error, Uncertain) from None
        raise cannot_write(path, error, Unflushed if replaced else AuthctlError) from None


def cannot_write(
    path: Path, error: OSError, kind: type[AuthctlError] = AuthctlError
) -> AuthctlError:
    return kind("not_saved", f"cannot write the store {path} ({error.strerror})", DOCTOR)


async def write_key(path: Path, data: bytes) -> None:
    """Write a key's file. Another key that was there is kept: it may be another store's."""
    try:
        if (old := await trio.to_thread.run_sync(read_bytes, path)) and old != data:
            await trio.to_thread.run_sync(write_atomic, Path(f"{path}.{time.time_ns()}"), old)
        await trio.to_thread.run_sync(write_atomic, path, data)
    except OSError as error:
        raise cannot_write(path.with_name(NAME), error) from None


def set_aside(files: list[Path]) -> Path:
    """Move those that exist into a new folder beside them: all, or none. It blocks."""
    aside = Path(tempfile.mkdtemp(prefix=time.strftime("set-aside-%Y%m%d-"), dir=files[0].parent))
    with contextlib.ExitStack() as undo:
        undo.callback(aside.rmdir)
        for file in filter(os.path.lexists, files):
            os.rename(file, aside / file.name)
            undo.callback(os.rename, aside / file.name, file)
        undo.pop_all()
    return aside
