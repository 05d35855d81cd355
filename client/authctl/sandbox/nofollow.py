"""Read and write files where a tool may be at work, without following any link that it made.

Each function starts from a descriptor of a folder that is known to be the right one.
"""

import contextlib
import errno
import os
import shutil
import stat
from collections.abc import Callable, Collection, Iterator
from typing import NamedTuple

from authctl.sandbox import syscalls

PLAIN, PROGRAM, LINK = 0o100644, 0o100755, 0o120000  # as git numbers them
MAX_BYTES, _MAX_FILES = 16 * 1024 * 1024, 2000
_FOLDER = os.O_RDONLY | os.O_DIRECTORY | os.O_NOFOLLOW
_FILE = os.O_NOFOLLOW | os.O_NONBLOCK


class File(NamedTuple):
    content: bytes  # of a link, its target
    mode: int = PLAIN


def git_mode(mode: int) -> int:
    return PROGRAM if mode & stat.S_IXUSR else PLAIN


@contextlib.contextmanager
def closing(descriptor: int) -> Iterator[int]:
    try:
        yield descriptor
    finally:
        os.close(descriptor)


def opened(folder: str) -> contextlib.AbstractContextManager[int]:
    """Open a folder by its real path."""
    return closing(syscalls.open_real(folder, os.O_PATH | os.O_DIRECTORY))


def info(folder: int, name: str) -> os.stat_result | None:
    try:
        return os.lstat(name, dir_fd=folder)
    except OSError:
        return None


def is_folder(folder: int, name: str) -> bool:
    return bool((found := info(folder, name)) and stat.S_ISDIR(found.st_mode))


def get(folder: int, name: str) -> File | None:
    """Return a file or a link, and None for anything else."""
    if not (found := info(folder, name)):
        return None
    with contextlib.suppress(FileNotFoundError):
        if stat.S_ISLNK(found.st_mode):
            return File(os.readlink(os.fsencode(name), dir_fd=folder), LINK)
        if found.st_size > MAX_BYTES and stat.S_ISREG(found.st_mode):
            raise OSError(errno.EFBIG, f"{name} is larger than {MAX_BYTES >> 20} MB")
        if stat.S_ISREG(found.st_mode):
            with open(os.open(name, _FILE, dir_fd=folder), "rb") as file:
                return File(file.read(MAX_BYTES) or b"", git_mode(found.st_mode))
    return None


def scan(
    folder: int,
    name: str,
    skip: Collection[str] = (),
    seen: Callable[[int, str], object] = lambda *_: None,
) -> dict[str, File]:
    """Return a file, or all that a folder holds, by paths that start with `name`.

    `seen` is given each folder, with its path, before it is listed.
    """
    files: dict[str, File] = {}
    size = 0

    def visit(above: int, name: str, path: str) -> None:
        nonlocal size
        if path in skip:
            return
        if is_folder(above, name):
            with (
                contextlib.suppress(FileNotFoundError),
                closing(os.open(name, _FOLDER, dir_fd=above)) as inner,
            ):
                seen(inner, path)
                for each in os.listdir(inner):
                    visit(inner, each, f"{path}/{each}")
        elif file := get(above, name):
            files[path], size = file, size + len(file.content)
        if size > MAX_BYTES or len(files) > _MAX_FILES or path.count("/") > 100:
            raise OSError(errno.EFBIG, f"it is over {_MAX_FILES} files or {MAX_BYTES >> 20} MB")

    visit(folder, name, name)
    return files


@contextlib.contextmanager
def above(folder: int, path: str) -> Iterator[tuple[int, str]]:
    """Make and open the folder that holds `path`. A link on the way is replaced."""
    *steps, name = path.split("/")
    with contextlib.ExitStack() as stack:
        for step in steps:
            if not is_folder(folder, step):
                remove(folder, step)
                os.mkdir(step, dir_fd=folder)
            folder = stack.enter_context(closing(os.open(step, _FOLDER, dir_fd=folder)))
        yield folder, name


def put(folder: int, path: str, file: File | None, mode: int = 0o666) -> None:
    """Write or delete a file. It keeps its inode if it can, since a mount may depend on that."""
    with above(folder, path) as (inner, name):
        old = info(inner, name)
        if old and stat.S_ISDIR(old.st_mode):
            os.rmdir(name, dir_fd=inner)
        elif old and not (
            file and file.mode != LINK and stat.S_ISREG(old.st_mode) and old.st_nlink == 1
        ):
            os.unlink(name, dir_fd=inner)
        if file and file.mode == LINK:
            os.symlink(file.content, name, dir_fd=inner)
        elif file:
            flags = os.O_WRONLY | os.O_CREAT | _FILE
            with open(os.open(name, flags, mode & 0o666, dir_fd=inner), "wb") as out:
                if file.content:  # on a full disk, fail before the old content is harmed
                    os.posix_fallocate(out.fileno(), 0, len(file.content))
                out.write(file.content)
                out.truncate()
                mode = os.fstat(out.fileno()).st_mode & 0o666
                runnable = (mode & 0o444) >> 2 if file.mode == PROGRAM else 0
                os.fchmod(out.fileno(), mode | runnable)
    if not file and path.count("/") > 1:  # as git does, remove a folder that is now empty
        with contextlib.suppress(OSError):
            put(folder, os.path.dirname(path), None)


def make_room(folder: int, path: str, source: str) -> None:
    """Make a place at which `source` can be mounted. A file that is left over cannot be read."""
    with above(folder, path) as (inner, name):
        old = info(inner, name)
        if old and (is_folder(inner, name) != os.path.isdir(source) or stat.S_ISLNK(old.st_mode)):
            os.rename(name, f"{name}.{os.urandom(2).hex()}", src_dir_fd=inner, dst_dir_fd=inner)
        with contextlib.suppress(FileExistsError):
            if os.path.isdir(source):
                os.mkdir(name, dir_fd=inner)
            else:
                os.mknod(name, 0, dir_fd=inner)


def remove(folder: int, name: str) -> None:
    if is_folder(folder, name):
        shutil.rmtree(name, dir_fd=folder)
    elif info(folder, name):
        os.unlink(name, dir_fd=folder)
