"""Have Claude Code refresh its own login."""

import os
import shutil
import subprocess

import trio

from authctl.errors import AuthctlError
from authctld.base.network import Network

# It exits by itself after about 8.5 s. Past this we stop waiting, but never kill it.
_PATIENCE = 30.0
_INHERITED = ("HOME", "USER", "LOGNAME", "PATH", "LANG")


def find_claude() -> str | None:
    # A service's PATH lacks the folders that its installers use.
    usual = (os.path.expanduser(folder) for folder in ("~/.local/bin", "~/.claude/local"))
    return shutil.which("claude", path=os.pathsep.join([*os.get_exec_path(), *usual]))


async def clean_environment(config_dir: str | None, network: Network) -> dict[str, str]:
    """No key and no base URL: with either, it would not look at its login."""
    environment = {name: os.environ[name] for name in _INHERITED if name in os.environ}
    if config_dir:
        environment["CLAUDE_CONFIG_DIR"] = config_dir
    return environment | await trio.to_thread.run_sync(network.variables)


class Delegate:
    """Killed midway, Claude Code loses the rotated pair. So it is left alone, and never doubled."""

    def __init__(self) -> None:
        self._process: trio.Process | None = None

    async def refresh(self, environment: dict[str, str]) -> None:
        with trio.move_on_after(_PATIENCE) as patience:
            if self._process is None or self._process.poll() is not None:
                self._process = await _start(environment)
            await self._process.wait()
        if patience.cancelled_caught:
            raise AuthctlError("retrying", "`claude auth status` has not finished")


async def _start(environment: dict[str, str]) -> trio.Process:
    try:
        return await trio.lowlevel.open_process(
            [find_claude() or "claude", "auth", "status"],
            env=environment,
            cwd="/",
            stdin=subprocess.DEVNULL,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            start_new_session=True,  # out of reach of a Ctrl-C meant for the daemon
        )
    except OSError as error:
        message = f"cannot run `claude` ({error.strerror})"
        raise AuthctlError("retrying", message, "authctl doctor") from None
