"""Claude Code's locks: folders made with mkdir, kept alive by touching them."""

import contextlib
import os
import time
from pathlib import Path

import trio

from authctl.errors import AuthctlError

_TOUCH_EVERY = 5.0
_REFRESH_STALE = 60.0
_WRITE_STALE = 15.0


class Locks:
    """They can pass from one task to another, so whoever has them last calls `release`."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._held: list[Path] = []

    async def take_for_refresh(self) -> None:
        """Both refresh locks, in Claude Code's order."""
        await self._take(self._folder / ".oauth_refresh.lock", _REFRESH_STALE)
        await self._take(Path(os.path.realpath(self._folder) + ".lock"), _REFRESH_STALE)

    async def take_for_write(self) -> None:
        await self._take(self._folder / ".storage-write.lock", _WRITE_STALE)

    async def keep_alive(self) -> None:
        while True:
            await trio.sleep(_TOUCH_EVERY)
            for path in self._held:
                with contextlib.suppress(OSError):
                    os.utime(path)

    def release(self) -> None:
        while self._held:
            with contextlib.suppress(OSError):
                os.rmdir(self._held.pop())

    async def _take(self, path: Path, stale_after: float) -> None:
        with trio.move_on_after(stale_after + _TOUCH_EVERY):
            while not _try(path, stale_after):  # noqa: ASYNC110 (there is no event to wait for)
                await trio.sleep(0.05)
            self._held.append(path)
            return
        raise AuthctlError("retrying", f"another program holds {path}")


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
