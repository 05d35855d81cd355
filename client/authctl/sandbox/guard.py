"""Watch over the tool's folders where mounts alone cannot.

A mount needs a file to cover, falls away when the host replaces that file, and cannot forbid a
name in every folder. So this process keeps placeholders, covers replaced files again, and at the
end sets aside what the tool left for the host to run. It outlives a `run` that is killed.
"""

import contextlib
import ctypes
import fcntl
import os
import resource
import select
import signal
import socket
import time
from collections.abc import Callable

from authctl.errors import AuthctlError
from authctl.sandbox import syscalls
from authctl.sandbox.policy import OWN_FOLDER, Plan
from authctl.sandbox.sweep import Sweep, inode
from authctl.sandbox.view import Access

_PLACEHOLDER_TIME = 1_000_000_007  # as its mtime, by which any run knows one
_NS_GET_USERNS = 0xB701
_MS_RDONLY, _MS_REMOUNT, _MS_BIND, _MS_REC = 1, 32, 4096, 16384
_KEPT_FLAGS = 2 | 4 | 8  # nosuid, nodev and noexec, which a namespace may not drop
_SAVING_TIME = 1.0  # an editor may rename a file away before it writes the new one


def _hold_placeholder(path: str, text: str | None, held: dict[str, int]) -> bool:
    """False if another run removed the placeholder meanwhile."""
    with contextlib.suppress(FileNotFoundError):
        info = os.lstat(path)
        is_fresh = time.time() - info.st_mtime < 10 and os.access(path, os.R_OK)  # not marked yet?
        if info.st_mtime != _PLACEHOLDER_TIME and not is_fresh:
            return True
    with contextlib.suppress(FileExistsError):
        if text is None:
            os.mkdir(path)  # even for a file's name, since git does not see an empty folder
        else:
            with open(path, "x") as new:
                new.write(text)
        os.utime(path, (_PLACEHOLDER_TIME,) * 2, follow_symlinks=False)
    try:
        file = os.open(path, os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK)
    except FileNotFoundError:
        return False
    with contextlib.suppress(BlockingIOError):
        fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
        if os.fstat(file).st_ino == inode(path):
            held[path] = file
            return True
    is_real = os.fstat(file).st_mtime != _PLACEHOLDER_TIME  # so the lock is not a run's
    os.close(file)
    return is_real


def _hold_inode(path: str) -> int | None:
    """Its number. While we hold it, a new file cannot get that number and pass for this one."""
    try:
        return os.fstat(os.open(path, os.O_PATH | os.O_NOFOLLOW)).st_ino
    except (FileNotFoundError, NotADirectoryError, PermissionError):
        return None


def _watch_folders(folders: set[str]) -> int:
    """A descriptor that is readable when a name in one of them has changed."""
    woken, wake = os.pipe2(os.O_NONBLOCK)
    os.write(wake, b"!")  # for what changed before we looked
    signal.set_wakeup_fd(wake, warn_on_full_buffer=False)
    signal.signal(signal.SIGIO, lambda *_: None)
    signal.pthread_sigmask(signal.SIG_UNBLOCK, {signal.SIGIO})
    for folder in folders:
        with contextlib.suppress(OSError):  # then we notice within a second
            events = fcntl.DN_CREATE | fcntl.DN_DELETE | fcntl.DN_MULTISHOT
            fcntl.fcntl(os.open(folder, os.O_DIRECTORY), fcntl.F_NOTIFY, events)
    return woken


class Guard:
    def __init__(self, plan: Plan, warn: Callable[[str], None]) -> None:
        """Makes the placeholders. Each run locks those it uses, and the last removes them."""
        self._view, self._warn = plan.view, warn
        self._held: dict[str, int] = {}
        self._line: socket.socket | None = None
        try:
            for path, text in plan.view.reserved.items():
                while not _hold_placeholder(path, text, self._held):
                    pass
        except OSError as error:
            self.close()
            message = f"cannot protect {error.filename} ({error.strerror})"
            raise AuthctlError("sandbox", f"{message}. Use a folder that you can write") from None
        self._covered = {
            path: inode(path)
            for path, access in plan.view.mounts()
            if access is not Access.WRITE and plan.view.access(os.path.dirname(path))
        }
        self._sweep = Sweep(plan, warn)

    def fork(self, after_fork: Callable[[], None]) -> None:
        """Start the process, where neither the sandbox's signals nor the terminal's reach it."""
        self._line, theirs = socket.socketpair()
        signal.signal(signal.SIGCHLD, signal.SIG_DFL)  # if it is ignored, no child can be awaited
        if middle := os.fork():
            theirs.close()
            os.waitpid(middle, 0)
            return
        try:
            signal.pthread_sigmask(signal.SIG_BLOCK, signal.valid_signals())
            os.setsid()
            after_fork()
            self._line.close()
            self._line = None
            if not os.fork():
                if init := theirs.recv(32):
                    self._serve(int(init), theirs)
                self.close()
        except Exception as error:
            self._warn(f"the sandbox's guard failed ({error}); check the folder for new settings")
        finally:
            os._exit(0)

    def watch(self, init: int) -> None:
        """Name the sandbox's first process. Returns once the guard is at work."""
        with contextlib.suppress(ConnectionError):
            if self._line and self._line.send(b"%d" % init) and self._line.recv(1):
                return
        raise AuthctlError("sandbox", "cannot start the sandbox's guard process")

    def _serve(self, init: int, line: socket.socket) -> None:
        ended = syscalls.open_process(init)
        try:
            most = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
            resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))
            # Held open, so that a file which is saved as the tool ends is treated like any other.
            mounts = os.open(f"/proc/{init}/ns/mnt", os.O_RDONLY)
            woken = _watch_folders(set(map(os.path.dirname, self._covered)))
            for path in {*self._covered, *self._sweep.known_paths}:
                _hold_inode(path)
            folders = {path: inode(os.path.dirname(path)) for path in self._covered}
            line.send(b"!")
            self._keep_covered(folders, mounts, ended, woken)
        finally:  # a tool must not go on unwatched
            syscalls.kill_process(ended)
            select.select([ended], [], [])
            self._sweep.run()

    def close(self) -> None:
        """Call it once the sandbox has been told to end."""
        if self._line:
            with self._line, contextlib.suppress(OSError):
                self._line.shutdown(socket.SHUT_WR)
                self._line.recv(1)  # until the guard has finished
        for path, file in self._held.items():
            with contextlib.suppress(OSError):
                fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
                if os.lstat(path).st_mtime == _PLACEHOLDER_TIME:
                    (os.rmdir if os.path.isdir(path) else os.unlink)(path)
            os.close(file)

    def _keep_covered(
        self, folders: dict[str, int | None], mounts: int, ended: int, woken: int
    ) -> None:
        gone_at: dict[str, float] = {}
        is_running = True
        while is_running:
            is_running = ended not in select.select([ended, woken], [], [], _SAVING_TIME)[0]
            with contextlib.suppress(BlockingIOError):
                os.read(woken, 4096)
            for path, before in self._covered.items():
                if (now := inode(path)) is None or os.path.islink(path):
                    self._covered[path] = None  # if the same file comes back, it has no mount
                    gone_at.setdefault(path, time.monotonic())
                elif now != before and (now := _hold_inode(path)):
                    away = time.monotonic() - gone_at.get(path, time.monotonic())
                    if self._cover_again(mounts, path):
                        self._covered[path] = now
                        gone_at.pop(path, None)
                        if away < _SAVING_TIME and inode(os.path.dirname(path)) == folders[path]:
                            self._sweep.accept_saved(path, now)
                    elif now == inode(path):
                        self._warn(f"{path} was replaced and cannot be protected; ending the tool")
                        return

    def _cover_again(self, mounts: int, path: str) -> bool:
        if helper := os.fork():
            return os.waitpid(helper, 0)[1] == 0
        try:
            libc, target = ctypes.CDLL(None), os.fsencode(path)
            source = target
            if self._view.rules[path] is Access.HIDDEN:
                source = f"{OWN_FOLDER}/empty{'.d' * os.path.isdir(path)}".encode()
            failed = libc.setns(fcntl.ioctl(mounts, _NS_GET_USERNS), 0) or libc.setns(mounts, 0)
            failed = failed or libc.mount(source, target, None, _MS_BIND | _MS_REC, None)
            flags = _MS_BIND | _MS_REMOUNT | _MS_RDONLY | os.statvfs(path).f_flag & _KEPT_FLAGS
            os._exit(bool(failed or libc.mount(None, target, None, flags, None)))
        finally:
            os._exit(1)
