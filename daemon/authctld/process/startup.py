"""What the daemon does first: protect its memory and files, and take the store's lock."""

import contextlib
import fcntl
import os
import resource
import sys
import time
from collections.abc import Iterator
from pathlib import Path

from authctl.common import descriptors, places
from authctl.errors import AuthctlError
from authctl.spawn import store_holder
from authctld.base.handover import handover

# A client that looks for the holder has the lock for an instant.
_BRIEF_WAIT = 0.25
# A daemon whose socket the service has taken finishes its refresh, and then makes way.
_SERVICE_WAIT = 60.0


class Lock:
    """A file that only one daemon can hold. The kernel frees it, even after a kill."""

    def __init__(self, role: str, path: str) -> None:
        self.path = path
        # The number never changes, so that a restart hands over whichever file is held by then.
        (self._descriptor,) = handover.take(role) or [os.open(os.devnull, os.O_RDONLY)]
        handover.keep(role, self._descriptor)

    def take(self) -> bool:
        """Hold the file that is at `path` now. Returns False if another process does."""
        with contextlib.suppress(FileNotFoundError):
            if os.path.samestat(os.fstat(self._descriptor), os.stat(self.path)):
                return True
        places.ensure_private(os.path.dirname(self.path), follow=self.path == places.lock_file())
        with open(self.path, "ab", buffering=0) as file:
            try:
                fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                return False
            os.dup2(file.fileno(), self._descriptor, inheritable=False)
            with contextlib.suppress(OSError):  # a full disk must not keep the daemon down
                file.truncate(0)
                file.write(b"%d\n" % os.getpid())
        return True


@contextlib.contextmanager
def claim(*, supervised: bool) -> Iterator[list[Lock]]:
    """Take the store's lock, and a spare one outside the state folder.

    Whatever deletes one leaves the other, so no second daemon can spend a refresh token again.
    """
    deadline = time.monotonic() + (_SERVICE_WAIT if supervised else _BRIEF_WAIT)
    locks = [Lock("lock", places.lock_file())]
    with contextlib.ExitStack() as stack:
        if spare := not places.is_standalone() and _spare_lock():
            _wait_for(spare, deadline)
            locks.append(spare)
            stack.callback(Path(spare.path).unlink, missing_ok=True)
        _wait_for(locks[0], deadline)
        yield locks


def _spare_lock() -> Lock | None:
    """Return the lock under /tmp, or None if that is unusable, which must not stop the daemon."""
    with contextlib.suppress(AuthctlError, OSError):
        lock = Lock("spare lock", places.short_path("store.lock"))
        lock.take()
        return lock
    return None


def _wait_for(lock: Lock, deadline: float) -> None:
    while not lock.take():
        if time.monotonic() > deadline:
            pid = store_holder() or "unknown"
            message = f"a daemon (pid {pid}) already runs for {places.state_dir()}"
            raise AuthctlError("already_running", message, "authctl stop")
        time.sleep(0.02)


_PR_SET_DUMPABLE, _M_ARENA_MAX = 4, -8


def harden() -> None:
    os.umask(0o077)
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    if sys.platform == "linux":
        import ctypes

        # A core_pattern that pipes ignores the limit. This also bars ptrace by the same user.
        (libc := ctypes.CDLL(None)).prctl(_PR_SET_DUMPABLE, 0, 0, 0, 0)
        if hasattr(libc, "mallopt"):  # or glibc gives each thread a heap that it never returns
            libc.mallopt(_M_ARENA_MAX, 1)
    descriptors.raise_limit()
