"""Claude Code as a program: its folder, its locks, and how to make it renew its own login."""

import os
import shutil
import time
from collections.abc import Awaitable, Callable
from contextlib import closing, suppress
from pathlib import Path

import trio

from authctl.common.claude_code import USUAL_DIR, claude_login_dir
from authctl.errors import DOCTOR, AuthctlError
from authctld.base import programs
from authctld.base.network import Network

_REFRESH_LOCK = ".oauth_refresh.lock"
_TOUCH_EVERY = 5.0
_INHERITED = ("HOME", "USER", "LOGNAME", "PATH", "LANG")
_START_UP = 20.0  # seconds that it may take to begin its refresh
# `mcp serve` renews a due token as it starts, and runs while its input is open. `sleep` holds that
# open, so it finishes even if the daemon is killed. `kill 0` ends the `sleep` if it exits first.
_DELEGATE = 'sleep 120 | { "$0" mcp serve; kill 0; }'


def config_dir(configured: str | None) -> str | None:
    """Return the folder of Claude Code's login as it was told of it, or None if it was not.

    The spelling counts, down to a trailing slash: it names the Keychain item.
    """
    told = claude_login_dir()
    if configured and folder_of(configured) != folder_of(told):
        return None if folder_of(configured) == folder_of(None) else configured
    return None if told == USUAL_DIR else told


def folder_of(config_dir: str | None) -> Path:
    return Path(os.path.abspath(os.path.expanduser(config_dir or USUAL_DIR)))


def places_of_claude() -> list[Path]:
    # A service's PATH lacks the folders that its installers use.
    folders = [*filter(os.path.isabs, os.get_exec_path()), "~/.local/bin", "~/.claude/local"]
    return [Path(os.path.expanduser(folder), "claude") for folder in folders]


def find_claude() -> str | None:
    return next(filter(None, map(shutil.which, map(str, places_of_claude()))), None)


class Locks:
    """Claude Code's locks on one folder. They stay with it if a link to it is re-pointed.

    `mkdir` takes one, its holder keeps touching it, and anybody may remove one that is stale.
    """

    def __init__(self, folder: Path) -> None:
        self._held: list[Path] = []
        self.folder = Path(os.path.realpath(folder))

    async def take_for_refresh(self) -> None:
        """Take both refresh locks, in Claude Code's order."""
        await self._take(self.folder / _REFRESH_LOCK, stale_after=60)
        await self._take(Path(f"{self.folder}.lock"), stale_after=60)

    async def take_for_write(self) -> None:
        await self._take(self.folder / ".storage-write.lock", stale_after=15)

    async def keep_alive(self) -> None:
        while True:
            await trio.sleep(_TOUCH_EVERY)
            for path in self._held:
                with suppress(OSError):
                    os.utime(path)

    def close(self) -> None:
        while self._held:
            with suppress(OSError):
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
        os.mkdir(path)
        return True
    except FileExistsError:
        # abs(): the clock may have stepped back since its holder died.
        with suppress(OSError):
            if abs(time.time() - os.stat(path).st_mtime) > stale_after:
                os.rmdir(path)
        return False
    except OSError as error:
        raise AuthctlError("retrying", f"cannot take {path} ({error.strerror})") from None


async def delegate(
    config_dir: str | None, network: Network, has_changed: Callable[[], Awaitable[bool]]
) -> None:
    """Have Claude Code renew its login, and return once it has saved the result or given up."""
    if (claude := find_claude()) is None:
        raise AuthctlError("retrying", "`claude` is not on the daemon's PATH", DOCTOR)
    # With a key or a base URL in its environment, it would not look at its login.
    env = {name: os.environ[name] for name in _INHERITED if name in os.environ}
    env |= await trio.to_thread.run_sync(network.variables)
    env["CLAUDE_CODE_DISABLE_NONESSENTIAL_TRAFFIC"] = "1"
    if config_dir:
        env["CLAUDE_CONFIG_DIR"] = config_dir
    with closing(Locks(folder_of(config_dir))) as locks:
        process = await programs.start(["/bin/sh", "-c", _DELEGATE, claude], env=env)
        with trio.move_on_after(_START_UP):
            while process.poll() is None and not os.path.exists(locks.folder / _REFRESH_LOCK):
                if await has_changed():
                    break
                await trio.sleep(0.1)
        # Ended midway, it loses the new pair. While we hold its locks, it cannot be midway.
        await locks.take_for_refresh()
        await programs.end(process)
