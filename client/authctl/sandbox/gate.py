"""Stop each of the tool's calls that opens or changes a name, until the keeper has seen it.

This is seccomp's user notification. Most calls go on at once. One that touches a secret or a
settings file is done here instead, on the private copy. A call that is let through could be changed
by another thread, so the mounts remain the wall, and `Pending` keeps track of what it makes.
"""

import contextlib
import ctypes
import errno
import fcntl
import os
import re
import shutil
import stat
import struct
import sys
from typing import NoReturn

from authctl.sandbox import git, nofollow, project, secrets, syscalls
from authctl.sandbox.keeper import Keeper
from authctl.sandbox.nofollow import File
from authctl.sandbox.pending import Call
from authctl.sandbox.syscalls import AT_FDCWD, libc
from authctl.sandbox.view import Access, resolve

_RECEIVE, _SEND, _ADD_DESCRIPTOR, _SET_FLAGS = 0xC0502100, 0xC0182101, 0x40182103, 0x40082104
_CONTINUE, _AS_THE_RESULT, _SAME_PROCESSOR = 1, 2, 1
_REQUEST, _ANSWER = struct.Struct("QI4xi12x6Q"), struct.Struct("QqiI")
_BLANK = bytes(_REQUEST.size)
_WRITES = os.O_WRONLY | os.O_RDWR | os.O_CREAT | os.O_TRUNC
_NO_REPLACE, _EXCHANGE, _REMOVE_FOLDER = 1, 2, 0x200
_MAX_PATH, _ENCODING = 4096, sys.getfilesystemencoding()
_OWN_DESCRIPTOR = re.compile(r"/(?:proc/[\w-]*self|dev)/(?:fd/(\d{1,9})|cwd)/+")
_MAKE_A_NAME = ("open", "mkdir", "mknod", "symlink", "link", "rename")
_NULL = os.makedev(1, 3)


class Gate:
    def __init__(self, listener: int, keeper: Keeper) -> None:
        """`listener` is -1 if the tool is shown none of the user's work, as in a clone."""
        self.listener, self.keeper, self._view = listener, keeper, keeper.view
        self._calls = {syscalls.number(name): call for name, *call in syscalls.calls()}
        self._root = f"/proc/self/fd/{keeper.mounts.root}"
        self._text = ctypes.create_string_buffer(_MAX_PATH + 1)
        self._ours = struct.pack("PN", ctypes.addressof(self._text), _MAX_PATH)
        self._own_links: set[int] = set()  # inodes that only the tool has given a second name
        self._thread, self._exists = 0, keeper.mounts.exists
        self._emptied: set[str] = set()  # folders that the tool believes it has removed
        places = filter(self._exists, (*keeper.plan.roots, "/tmp", os.path.expanduser("~")))
        # Elsewhere, as in /proc, names appear without a call.
        self._disks = {os.lstat(self._root + path).st_dev for path in places}
        self.tried: set[str] = set()  # hidden files that the tool opened
        with contextlib.suppress(OSError, ValueError):  # from Linux 6.6 on, this halves the delay
            fcntl.ioctl(listener, _SET_FLAGS, _SAME_PROCESSOR)

    def answer(self) -> None:
        """Answer one call. The keeper must have caught up since it began to wait."""
        try:
            request = fcntl.ioctl(self.listener, _RECEIVE, _BLANK)
        except OSError:  # a signal has ended the call
            return
        key, self._thread, number, *values = _REQUEST.unpack(request)
        kind, letters = self._calls[number]
        self.keeper.pending.end(self._thread)
        try:
            if letters == "dpfm" and not values[2] & _WRITES:  # nearly all, so spare it the rest
                name = (path := self._string(values[1])).rpartition("/")[2]
                result = None
                if self.keeper.matters(name):
                    result = self._open(self._locate(values[0], path, follow=True), values[2], 0)
            else:
                self.keeper.pending.settle()
                result = self._decide(kind, dict(zip(letters, values, strict=False)), Call(number))
            answer = _ANSWER.pack(key, 0, 0, _CONTINUE if result is None else 0)
        except OSError as error:
            result, answer = None, _ANSWER.pack(key, 0, -(error.errno or errno.EIO), 0)
        try:
            if result and kind == "open":
                on_exec = values[letters.index("f")] & os.O_CLOEXEC if "f" in letters else 0
                with nofollow.closing(result):
                    given = struct.pack("Q4I", key, _AS_THE_RESULT, result, 0, on_exec)
                    fcntl.ioctl(self.listener, _ADD_DESCRIPTOR, given)
            else:
                fcntl.ioctl(self.listener, _SEND, answer)
        except OSError as error:  # the caller has gone, or has too many files open
            with contextlib.suppress(OSError):
                fcntl.ioctl(self.listener, _SEND, _ANSWER.pack(key, 0, -(error.errno or 1), 0))

    def _decide(self, kind: str, given: dict[str, int], call: Call) -> int | None:
        """Return None to let the call go on, 0 if it is done, or the file that it opens."""
        keeper, folder = self.keeper, given.get("d", AT_FDCWD)
        if "a" in given:
            self._socket(kind, given["a"], given["f"])
            return None
        text, other = (self._string(given[key]) if key in given else "" for key in "pP")
        if kind == "chmod":  # set-gid is harmless on a folder, and shared repositories need it
            return None if os.path.isdir(self._quick(folder, text)) else _refuse(errno.EPERM)
        flags = given.get("f", os.O_CREAT | os.O_WRONLY | os.O_TRUNC if kind == "open" else 0)
        if kind == "truncate" or (kind == "open" and flags & _WRITES and not flags & os.O_EXCL):
            self._unshare(folder, text)
        if kind == "link":
            with contextlib.suppress(OSError):
                if (info := os.stat(self._quick(folder, text))).st_nlink == 1:
                    self._own_links.add(info.st_ino)
        names = [each.rstrip("/").rpartition("/")[2] for each in (text, other)]
        makes_a_name = kind in _MAKE_A_NAME and (kind != "open" or flags & os.O_CREAT)
        result = None
        if any(map(keeper.matters, names)):
            keeper.pending.doubt()  # we may make a name ourselves
            result = self._guard(kind, given, text, other, flags)
        elif makes_a_name and kind not in ("link", "rename"):
            result = self._expect(call, kind, folder, text, flags)
        elif makes_a_name and not flags & ~_NO_REPLACE:
            result = self._expect(call, kind, given.get("D", AT_FDCWD), other, flags)
        if makes_a_name and result is None:
            keeper.pending.add(self._thread, call)
        return result

    def _expect(self, call: Call, kind: str, folder: int, text: str, flags: int) -> int | None:
        """Note the name that a call should make. If it would make none, do the call here."""
        try:
            above, name = os.path.split(self._locate(folder, text, follow=False))
            inside = self.keeper.mounts.open(above, os.O_PATH | os.O_DIRECTORY)
        except OSError:
            return None
        with nofollow.closing(inside):
            before, is_on_disk = nofollow.info(inside, name), os.fstat(inside).st_dev in self._disks
            if before and kind == "mkdir":
                _refuse(errno.EEXIST)
            if before and kind == "open" and not flags & os.O_EXCL and not text.endswith("/"):
                with nofollow.closing(os.open(name, os.O_PATH | os.O_NOFOLLOW, dir_fd=inside)) as f:
                    info = os.fstat(f)  # we have more rights than the tool, so it must need none
                    is_own = info.st_uid == os.getuid() and info.st_mode & ~0o177 == 0o100600
                    is_null = stat.S_ISCHR(info.st_mode) and info.st_rdev == _NULL
                    if (is_own and is_on_disk) or is_null:
                        return os.open(f"/proc/self/fd/{f}", flags & ~(os.O_CREAT | os.O_NOFOLLOW))
            elif is_on_disk and name not in git.MARKS:  # a mark turns its neighbours into settings
                call.folder, call.name, call.before = os.dup(inside), name, before
                call.makes_folder = kind == "mkdir"  # one that is renamed may bring settings along
        return None

    def _guard(
        self, kind: str, given: dict[str, int], text: str, other: str, flags: int
    ) -> int | None:
        """Decide on a call that has a name that matters."""
        keeper, follow = self.keeper, kind == "open" and not flags & os.O_EXCL
        path = self._locate(given.get("d", AT_FDCWD), text, follow=follow)
        if kind == "open":
            return self._open(path, flags, given["m"])
        if kind in ("link", "rename"):
            target = self._locate(given.get("D", AT_FDCWD), other, follow=False)
            return self._move(path, target, flags if kind == "rename" else _EXCHANGE)
        if kind in ("unlink", "rmdir"):
            return self._remove(path, is_folder=kind == "rmdir" or bool(flags & _REMOVE_FOLDER))
        if kind == "mkdir" and self._is_gone(path):
            self._emptied.remove(path)
            return 0
        if self._exists(path) or kind == "truncate":
            return None
        if kind == "mkdir":
            return self._make_folder(path)
        keeper.names.add(os.path.basename(path))  # it may be a link to a secret
        if kind == "symlink" and keeper.rule(path):
            return keeper.write(path, File(os.fsencode(other), nofollow.LINK))
        return _refuse(errno.EPERM) if keeper.rule(path) or path in self._view.pinned else None

    def _open(self, path: str, flags: int, mode: int) -> int | None:
        keeper = self.keeper
        if not keeper.rule(path):
            return None
        if not self._exists(path) and flags & os.O_CREAT:
            keeper.write(
                path, File(b"", nofollow.PROGRAM if mode & 0o100 else nofollow.PLAIN), mode
            )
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
                    kept = flags & (os.O_ACCMODE | os.O_APPEND | os.O_TRUNC | os.O_NONBLOCK)
                    return os.open(f"/proc/self/fd/{inside}", kept)
            keeper.look_at(path)
        return _refuse(errno.EBUSY)

    def _move(self, source: str, target: str, flags: int) -> int | None:
        """Rename or link. For EXDEV, programs such as `mv` copy instead."""
        keeper, copy = self.keeper, self.keeper.copies.get(source)
        is_repository = target.endswith("/.git") and project.is_folder(source)
        if not keeper.rule(source) and (is_repository or not keeper.rule(target)):
            return _refuse(errno.EXDEV) if target in self._view.pinned else None
        if not self._exists(source):
            _refuse(errno.ENOENT)
        if keeper.rule(source) and (not copy or copy.withheld()):
            _refuse(errno.EBUSY)
        if flags & _NO_REPLACE and self._exists(target):
            _refuse(errno.EEXIST)
        with nofollow.closing(keeper.mounts.open(os.path.dirname(source))) as folder:
            if flags & _EXCHANGE or not (file := nofollow.get(folder, os.path.basename(source))):
                _refuse(errno.EXDEV)
            if keeper.rule(target):
                mode = os.lstat(os.path.basename(source), dir_fd=folder).st_mode
                keeper.write(target, file, mode)
            else:
                with nofollow.closing(keeper.mounts.open(os.path.dirname(target))) as other:
                    nofollow.put(other, os.path.basename(target), file)
            if self._remove(source, is_folder=False) is None:
                os.unlink(os.path.basename(source), dir_fd=folder)
        return 0

    def _make_folder(self, path: str) -> int | None:
        keeper, above = self.keeper, os.path.dirname(path)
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
        copy = self.keeper.copies.get(path)
        if copy and copy.exists():
            if copy.is_folder() != is_folder:
                _refuse(errno.ENOTDIR if is_folder else errno.EISDIR)
            if copy.delete():
                return 0
            if not self._is_empty(path):
                _refuse(errno.ENOTEMPTY)
        if is_folder and self._is_empty(path) and (copy or os.listdir(self._root + path)):
            # Its mount stays while the host keeps files whose deletion is held.
            self._emptied.add(path)
            self.keeper.names.add(os.path.basename(os.path.dirname(path)))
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
        return path in self._emptied and self._is_empty(path)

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
        path = self._locate(folder, text, follow=True)
        if self._view.access(path) is not Access.WRITE or path in self._view.writable:
            return
        if self.keeper.rule(path) or path in self._view.sources or not info.st_mode & stat.S_IWUSR:
            return
        self.keeper.pending.doubt()
        (above, name), draft = os.path.split(path), f".authctl-{os.urandom(4).hex()}"
        with (
            nofollow.closing(self.keeper.mounts.open(above)) as inside,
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
        if not (
            text := os.fsdecode(
                self._bytes(address + 2, max(size % 256 - 2, 0)).partition(b"\0")[0]
            )
        ):
            return  # an abstract name, which belongs to the sandbox's own network
        path, view = self._locate(AT_FDCWD, text, follow=True), self._view
        if kind == "bind" and not self._exists(path):
            self.keeper.made_by_tool.add(path)
        is_hosts = path not in self.keeper.made_by_tool and path not in view.named
        if kind == "connect" and is_hosts and view.access(path) and project.is_socket(path):
            _refuse(errno.EACCES)

    def _locate(self, folder: int, text: str, *, follow: bool) -> str:
        """Return the real path, in the sandbox, that the caller means."""
        if own := _OWN_DESCRIPTOR.match(text):  # for us, `self` would be another process
            folder, text = int(own[1] or AT_FDCWD), text[own.end() :]
        if not text.startswith("/"):
            text = f"{os.readlink(self._quick(folder, '').rstrip('/'))}/{text}"
        above, name = os.path.split(text.rstrip("/"))
        if follow or name in (".", ".."):
            return resolve(text, self._root)[0]
        return os.path.join(resolve(above or "/", self._root)[0], name)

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


def _refuse(number: int) -> NoReturn:
    raise OSError(number, os.strerror(number))
