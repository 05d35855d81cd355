"""Locks that are folders, as Node's proper-lockfile makes them.

`mkdir` takes one, its holder keeps touching it, and anybody may remove one that has gone stale.
"""

import contextlib
import os
import time
from pathlib import Path

import trio

from authctl.errors import AuthctlError

_TOUCH_EVERY = 5.0


class FolderLocks:
    """The locks that one job holds."""

    def __init__(self) -> None:
        self._held: list[Path] = []

    async def take(self, path: Path, stale_after: float) -> None:
        with trio.move_on_after(stale_after + _TOUCH_EVERY):
            while not _try(path, stale_after):  # noqa: ASYNC110 (there is no event to wait for)
                await trio.sleep(0.05)
            self._held.append(path)
            return
        raise AuthctlError("retrying", f"another program holds {path}")

    async def keep_alive(self) -> None:
        while True:
            await trio.sleep(_TOUCH_EVERY)
            for path in self._held:
                with contextlib.suppress(OSError):
                    os.utime(path)

    def close(self) -> None:
        while self._held:
            with contextlib.suppress(OSError):
                os.rmdir(self._held.pop())


def _try(path: Path, stale_after: float) -> bool:
    try:
        try:
            os.mkdir(path)
        except FileExistsError:
            with contextlib.suppress(FileNotFoundError):
                # abs(): the clock may have stepped back since its holder died.
                if abs(time.time() - os.stat(path).st_mtime) > stale_after:
                    os.rmdir(path)
            return False
    except OSError as error:
        raise AuthctlError("retrying", f"cannot take {path} ({error.strerror})") from None
    return True
