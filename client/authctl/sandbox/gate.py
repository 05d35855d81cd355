"""Stop each of the tool's calls that opens or changes a name, until the keeper has seen it.

This is seccomp's user notification. Most calls go on at once. One that touches a secret or a
settings file is done here instead, on the private copy. A call that is let through could be changed
by another thread, so the mounts remain the wall, and `Pending` keeps track of what it makes.
"""

import ctypes
import errno
import os
import re
import shutil
import stat
import struct
import sys
from typing import NoReturn

from authctl.sandbox import git, nofollow, project, secrets, syscalls
from authctl.sandbox.keeper import Keeper
from authctl.sandbox.listener import Listener
from authctl.sandbox.nofollow import File
from authctl.sandbox.pending import Call
from authctl.sandbox.syscalls import AT_FDCWD, libc
from authctl.sandbox.view import Access, is_within, resolve

_WRITES = os.O_WRONLY | os.O_RDWR | os.O_CREAT | os.O_TRUNC
_NO_REPLACE, _EXCHANGE, _REMOVE_FOLDER = 1, 2, 0x200
_MAX_PATH, _ENCODING = 4096, sys.getfilesystemencoding()
_OWN_DESCRIPTOR = re.compile(r"/(?:proc/[\w-]*self|dev)/(?:fd/(\d{1,9})|cwd)/+")
_MAKE_A_NAME = ("open", "mkdir", "mknod", "symlink", "link", "rename")
_NULL = os.makedev(1, 3)


class Gate:
    def __init__(self, listener: Listener, keeper: Keeper) -> None:
        self.listener, self.keeper, self._view = listener, keeper, keeper.view
        self._calls = {syscalls.number(name): call for name, *call in syscalls.calls()}
        self._root = f"/proc/self/fd/{keeper.mounts.root}"
        self._text = ctypes.create_string_buffer(_MAX_PATH + 1)
        self._ours = struct.pack("PN", ctypes.addressof(self._text), _MAX_PATH)
        self._own_links: set[int] = set()  # inodes that only the tool has given a second name
        self._thread, self._exists = 0, keeper.mounts.exists
        self._removed: set[str] = set()  # what is still there, though the tool has removed it
        places = filter(self._exists, (*keeper.plan.roots, "/tmp", os.path.expanduser("~")))
        # Elsewhere, as in /proc, names appear without a call.
        self._disks = {os.lstat(self._root + path).st_dev for path in places}
        self.tried: set[str] = set()  # hidden files that the tool opened
        self.spared: set[str] = set()  # files with secrets that it deleted, or wrote anew

    def answer(self) -> None:
        """Answer the oldest call. The keeper must have caught up since it began to wait."""
        key, self._thread, number, *values = self.listener.waiting.popleft()
        kind, letters = self._calls[number]
        self.keeper.pending.end(self._thread)
        try:
            is_read = letters == "dpfm" and not values[2] & _WRITES  # nearly all, so spare it more
            if is_read and not self.keeper.matters(self._string(values[1]).rpartition("/")[2]):
                return self.listener.answer(key, None)
            given = dict(zip(letters, values, strict=False))
            if result := self._decide(kind, given, number):
                return self.listener.give(key, result, given.get("f", 0))
        except OSError as error:
            result = error.errno or errno.EIO
        return self.listener.answer(key, result)

    def _decide(self, kind: str, given: dict[str, int], number: int) -> int | None:
        """Return None to let the call go on, 0 if it is done, or the file that it opens."""
        keeper, folder = self.keeper, given.get("d", AT_FDCWD)
        keeper.pending.settle()
        if "a" in given:
            self._socket(kind, given["a"], given["f"])
            return None
        text = self._string(given["p"]) if "p" in given else ""
        if kind == "chmod":  # set-gid is harmless on a folder, and shared repositories need it
            return None if os.path.isdir(self._quick(folder, text)) else _refuse(errno.EPERM)
        flags = given.get("f", os.O_CREAT | os.O_WRONLY | os.O_TRUNC if kind == "open" else 0)
        if kind == "open" and flags & os.O_PATH:
            flags &= os.O_NOFOLLOW  # the kernel ignores the others too
        if kind == "truncate" or (kind == "open" and flags & _WRITES and not flags & os.O_EXCL):
            self._unshare(folder, text)
        makes_a_name = kind in _MAKE_A_NAME and (kind != "open" or flags & os.O_CREAT)
        matters = kind == "symlink" or keeper.matters(text.rstrip("/").rpartition("/")[2])
        if not (matters or makes_a_name):
            return None
        if kind == "open" and makes_a_name and text.endswith("/"):
            _refuse(errno.EISDIR)
        follow = matters and kind == "open" and not flags & (os.O_EXCL | os.O_NOFOLLOW)
        path = made = self._absolute(folder, text)
        if matters or "P" in given:
            path = made = self._real(path, follow=follow)
        if kind in ("link", "rename"):
            made = self._real(self._absolute(given.get("D", AT_FDCWD), self._string(given["P"])))
            matters |= keeper.matters(os.path.basename(made))
            matters |= keeper.copy_around(path) is not keeper.copy_around(made)
        if kind == "link" and (info := nofollow.info(-1, self._root + path)) and info.st_nlink == 1:
            self._own_links.add(info.st_ino)
        result = None
        if matters:
            keeper.pending.doubt()  # we may make a name ourselves
            with self.listener:
                result = self._guard(kind, given, path, made, flags)
        if makes_a_name and result is None:
            result = self._expect(call := Call(number), kind, made, flags)
            if result is None:
                keeper.pending.add(self._thread, call)
        return result

    def _expect(self, call: Call, kind: str, path: str, flags: int) -> int | None:
        """Note the name that a call should make. If it would make none, do the call here."""
        above, _, name = path.rstrip("/").rpartition("/")
        try:
            inside = self.keeper.mounts.open(above, os.O_PATH | os.O_DIRECTORY, follow=True)
        except OSError:
            return None
        try:
            before, is_on_disk = nofollow.info(inside, name), os.fstat(inside).st_dev in self._disks
            if before and kind == "mkdir":
                _refuse(errno.EEXIST)
            if before and kind == "open" and not flags & os.O_EXCL:
                return _open_own(inside, name, flags, is_on_disk=is_on_disk)
            # A mark turns its neighbours into settings, and an exchange makes two names.
            is_plain = name not in git.MARKS and not project.has_notable_name(name)
            if is_on_disk and is_plain and (kind != "rename" or not flags & ~_NO_REPLACE):
                call.folder, call.name, call.before = inside, name, before
                call.makes_folder = kind == "mkdir"  # one that is renamed may bring settings along
            return None
        finally:
            if call.folder != inside:
                os.close(inside)

    def _guard(
        self, kind: str, given: dict[str, int], path: str, target: str, flags: int
    ) -> int | None:
        """Decide on a call that has a name that matters."""
        keeper = self.keeper
        if kind == "open":
            return self._open(path, flags, given["m"])
        if kind == "symlink" or (path != target and os.path.islink(self._root + path)):
            self._view.names.add(os.path.basename(target))  # it may lead to a secret
        if kind == "rename":
            return self._move(path, target, flags)
        if kind == "link":  # for EXDEV, programs copy instead
            is_guarded = keeper.rule(path) or keeper.rule(target) or target in self._view.pinned
            return _refuse(errno.EXDEV) if is_guarded else None
        if kind in ("unlink", "rmdir"):
            return self._remove(path, is_folder=kind == "rmdir" or bool(flags & _REMOVE_FOLDER))
        if kind == "mkdir":
            return self._make_folder(path)
        if self._exists(path) or kind == "truncate":
            return None
        if kind == "symlink" and keeper.rule(path):
            return keeper.write(path, File(os.fsencode(self._string(given["P"])), nofollow.LINK))
        return _refuse(errno.EPERM) if keeper.rule(path) or path in self._view.pinned else None

    def _open(self, path: str, flags: int, mode: int) -> int | None:
        keeper = self.keeper
        if not keeper.rule(path):
            return None
        if flags & os.O_CREAT and (path in self._removed or not self._exists(path)):
            self._removed.discard(path)
            keeper.write(path, File(b"", nofollow.git_mode(mode)), mode)
        elif flags & os.O_CREAT and flags & os.O_EXCL:
            _refuse(errno.EEXIST)
        # We open it ourselves, since the host may replace it in the very next moment.
        for _ in range(100):
            with nofollow.closing(keeper.mounts.open(path)) as inside:
                copy, info = keeper.copies.get(path), os.fstat(inside)
                if not stat.S_ISREG(info.st_mode) or keeper.rule(path) in (Access.READ, None):
                    return None
                source = copy.source if copy else self._view.sources.get(path, "")
                if os.path.exists(source) and os.path.samestat(info, os.stat(source)):
                    if keeper.rule(path) is Access.HIDDEN and (not copy or copy.withheld()):
                        self.tried.add(path)
                        if (
                            flags & _WRITES and path not in self.spared
                        ):  # what it wrote would be lost
                            _refuse(errno.EROFS)
                    kept = flags & (os.O_ACCMODE | os.O_APPEND | os.O_TRUNC | os.O_NONBLOCK)
                    return os.open(f"/proc/self/fd/{inside}", kept)
            keeper.look_at(path)
        return _refuse(errno.EBUSY)

    def _move(self, source: str, target: str, flags: int) -> int | None:
        """Rename across our mounts, which the kernel refuses. For EXDEV, `mv` copies instead."""
        keeper, is_folder = self.keeper, project.is_folder(self._root + source)
        copy = keeper.copies.get(source) or keeper.copy_around(source)
        crosses = keeper.rule(target) or copy is not keeper.copy_around(target)
        if not keeper.rule(source) and (not crosses or (is_folder and target.endswith("/.git"))):
            return _refuse(errno.EXDEV) if target in self._view.pinned else None
        if not self._exists(source):
            _refuse(errno.ENOENT)
        if copy:
            is_stuck = any(is_within(path, source) for path in copy.withheld())
            is_stuck |= is_folder and git.is_git_folder(os.path.dirname(source))
        if is_stuck if copy else keeper.rule(source):
            _refuse(errno.EBUSY)
        if self._exists(target) and not self._is_gone(target):
            if flags & _NO_REPLACE:
                _refuse(errno.EEXIST)
            if is_folder or project.is_folder(self._root + target):
                _refuse(errno.EXDEV)
        if source == target:
            return 0
        if is_within(target, source):
            _refuse(errno.EINVAL)
        if flags & _EXCHANGE or not (contents := self._contents(source, target)):
            _refuse(errno.EXDEV)
        for rest, file in contents.items():
            # A copy has only git's modes, so a private file is known by the host's own.
            side = "" if copy and os.path.lexists(source + rest) else self._root
            self._put(target + rest, file, os.lstat(side + source + rest).st_mode)
        for rest, file in reversed(contents.items()):  # only now, so that a failure loses nothing
            if self._remove(source + rest, is_folder=not file) is None:
                with keeper.mounts.above(source + rest) as (folder, name):
                    (os.unlink if file else os.rmdir)(name, dir_fd=folder)
        return 0

    def _contents(self, source: str, target: str) -> dict[str, File | None]:
        """Return all that a move would take, by what follows `source`, or nothing if we must not.

        A folder is None, and comes before its files.
        """
        found: dict[str, File | None] = {}
        try:
            with self.keeper.mounts.above(source) as (folder, name):
                if os.statvfs(folder).f_flag & os.ST_RDONLY:  # we can read more than the tool
                    return {}
                found |= nofollow.scan(folder, name, seen=lambda _, path: found.setdefault(path))
        except OSError:  # it is too large
            return {}
        found = {path.removeprefix(name): file for path, file in found.items()}
        has_mount = any(rest and source + rest in self._view.rules for rest in found)
        has_mark = any(os.path.basename(target + rest) in git.MARKS for rest in found)
        return {} if has_mount or has_mark else found

    def _put(self, path: str, file: File | None, mode: int) -> None:
        """Make a file, or with None a folder, as if the tool had."""
        if file and self.keeper.rule(path):
            self._removed.discard(path)
            self.keeper.write(path, file, mode)
        elif file or self._make_folder(path) is None:
            with self.keeper.mounts.above(path) as (folder, name):
                if file:
                    nofollow.put(folder, name, file, mode)
                else:
                    os.mkdir(name, mode & 0o777, dir_fd=folder)

    def _make_folder(self, path: str) -> int | None:
        keeper, above = self.keeper, os.path.dirname(path)
        if self._is_gone(path):
            self._removed.remove(path)
            return 0
        if self._exists(path):
            return None
        if path.endswith(project.WORKTREES) and above in keeper.copies:
            with nofollow.opened(above) as folder:
                os.mkdir("worktrees", dir_fd=folder)
            self._view.rules[path] = Access.WRITE
            keeper.plan.watch(path)
            keeper.mount(keeper.copies[above])
            return 0
        if path.endswith("/.git") or not (rule := keeper.rule(path)):
            return None
        is_known = path in self._view.rules or os.path.basename(path) in secrets.NAMES
        if rule is Access.HIDDEN and not is_known:
            keeper.made_by_tool.add(path)  # such as a virtual environment named `.env`
            return None
        return keeper.write(path, None)

    def _remove(self, path: str, *, is_folder: bool) -> int | None:
        if not is_folder and self.keeper.spare(path):  # an error would stop git half-way
            self._removed.add(path)
            self.spared.add(path)
            return 0
        copy = self.keeper.copies.get(path)
        if copy and copy.exists():
            if self.keeper.mounts.is_read_only(os.path.dirname(path)):
                _refuse(errno.EROFS)
            if copy.is_folder() != is_folder:
                _refuse(errno.ENOTDIR if is_folder else errno.EISDIR)
            if copy.delete():
                return 0
            if not self._is_empty(path):
                _refuse(errno.ENOTEMPTY)
        if is_folder and self._is_empty(path) and (copy or os.listdir(self._root + path)):
            # Its mount stays while the host keeps files whose deletion is held.
            self._removed.add(path)
            self._view.names.add(os.path.basename(os.path.dirname(path)))
            return 0
        # A mount cannot be removed from inside, and `npm ci` or `git worktree remove` needs that.
        is_ours = project.is_in_a_package(path) and secrets.has_secret_name(os.path.basename(path))
        is_ours |= is_folder and (path in self._view.pinned or path.endswith(project.WORKTREES))
        is_ours &= self.keeper.plan.watches(path) and path not in self._view.writable
        if is_ours and self._view.around(path) in (Access.WRITE, Access.COPY):
            with nofollow.opened(os.path.dirname(path)) as folder:
                (os.rmdir if is_folder else os.unlink)(os.path.basename(path), dir_fd=folder)
            self._view.rules.pop(path, None)
            return 0
        return None

    def _is_gone(self, path: str) -> bool:
        return path in self._removed and self._is_empty(path)

    def _is_empty(self, path: str) -> bool:
        return project.is_folder(inside := self._root + path) and all(
            self._is_gone(f"{path}/{name}") for name in os.listdir(inside)
        )

    def _unshare(self, folder: int, text: str) -> None:
        """Give a hard-linked file an inode of its own, or the write would reach other projects."""
        try:
            info = os.stat(self._quick(folder, text))
        except OSError:
            return
        if info.st_nlink == 1 or not stat.S_ISREG(info.st_mode) or info.st_ino in self._own_links:
            return
        path = self._real(self._absolute(folder, text), follow=True)
        if self._view.access(path) is not Access.WRITE or path in self._view.writable:
            return
        if self.keeper.rule(path) or path in self._view.sources or not info.st_mode & stat.S_IWUSR:
            return
        self.keeper.pending.doubt()
        draft = f".authctl-{os.urandom(4).hex()}"
        with (
            self.keeper.mounts.above(path) as (inside, name),
            open(self.keeper.mounts.open(path, os.O_RDONLY | os.O_NONBLOCK), "rb") as old,
            open(os.open(draft, os.O_WRONLY | os.O_CREAT | os.O_EXCL, dir_fd=inside), "wb") as new,
        ):
            try:
                os.fchmod(new.fileno(), info.st_mode & 0o777)
                shutil.copyfileobj(old, new)
                new.flush()
                os.utime(new.fileno(), ns=(info.st_atime_ns, info.st_mtime_ns))
                os.rename(draft, name, src_dir_fd=inside, dst_dir_fd=inside)
            except OSError:
                os.unlink(draft, dir_fd=inside)
                raise

    def _socket(self, kind: str, address: int, size: int) -> None:
        """Tell the tool's own sockets from the host's, as Landlock does from Linux 7.1 on."""
        if self._bytes(address, 2) != struct.pack("H", 1):  # AF_UNIX
            return
        text = self._bytes(address + 2, max(size % 256 - 2, 0)).partition(b"\0")[0]
        if not text:  # an abstract name, which belongs to the sandbox's own network
            return
        path, view = (
            self._real(self._absolute(AT_FDCWD, os.fsdecode(text)), follow=True),
            self._view,
        )
        if kind == "bind" and not self._exists(path):
            self.keeper.made_by_tool.add(path)
        is_hosts = path not in self.keeper.made_by_tool and path not in view.named
        if kind == "connect" and is_hosts and view.access(path) and project.is_socket(path):
            _refuse(errno.EACCES)

    def _absolute(self, folder: int, text: str) -> str:
        """Return the path that the caller means, from the sandbox's root."""
        if own := _OWN_DESCRIPTOR.match(text):  # for us, `self` would be another process
            folder, text = int(own[1] or AT_FDCWD), text[own.end() :]
        if text.startswith("/"):
            return text
        try:
            return f"{os.readlink(self._quick(folder, '').rstrip('/'))}/{text}"
        except OSError:  # a bad descriptor, or a folder too deep to name. The kernel decides
            return "/proc/unknown/name"

    def _real(self, path: str, *, follow: bool = False) -> str:
        """Resolve the links on the way to a path, and with `follow` its last name too."""
        above, _, name = path.rstrip("/").rpartition("/")
        if follow or name in ("", ".", ".."):
            return resolve(path, self._root)[0]
        try:  # most paths have no link, and one call shows that
            os.close(self.keeper.mounts.open(above, os.O_PATH | os.O_DIRECTORY))
        except OSError:
            above = resolve(above or "/", self._root)[0]
        return os.path.normpath(f"{above}/{name}").replace("//", "/")

    def _quick(self, folder: int, text: str) -> str:
        """Return a path by which the kernel finds the caller's file for us."""
        if text.startswith("/"):
            return self._root + text
        number = ctypes.c_int(folder).value
        return f"/proc/{self._thread}/{'cwd' if number == AT_FDCWD else f'fd/{number}'}/{text}"

    def _string(self, address: int) -> str:
        """Read a path from the caller's memory. Most are short."""
        text, ended, _ = self._bytes(address, 256).partition(b"\0")
        text = text if ended else self._bytes(address, _MAX_PATH).partition(b"\0")[0]
        return text.decode(_ENCODING, "surrogateescape")  # as os.fsdecode does, but faster

    def _bytes(self, address: int, size: int) -> bytes:
        theirs = struct.pack("PN", address, size)
        count = libc.process_vm_readv(self._thread, self._ours, 1, theirs, 1, 0)
        return self._text[: count if count > 0 else syscalls.checked(count)]  # type: ignore[return-value]


def _open_own(folder: int, name: str, flags: int, *, is_on_disk: bool) -> int | None:
    """Open a file that exists, if that takes none of the rights that we have and the tool lacks."""
    with nofollow.closing(os.open(name, os.O_PATH | os.O_NOFOLLOW, dir_fd=folder)) as file:
        info = os.fstat(file)
        is_own = info.st_uid == os.getuid() and info.st_mode & ~0o177 == 0o100600
        is_null = stat.S_ISCHR(info.st_mode) and info.st_rdev == _NULL
        if (is_own and is_on_disk) or is_null:
            return os.open(f"/proc/self/fd/{file}", flags & ~(os.O_CREAT | os.O_NOFOLLOW))
    return None


def _refuse(number: int) -> NoReturn:
    raise OSError(number, os.strerror(number))
