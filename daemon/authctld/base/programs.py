"""The one way in which the daemon runs another program.

Secrets go to a program's standard input, never in its arguments. No error repeats its output.
"""

import contextlib
import os
import signal
import subprocess
from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from subprocess import DEVNULL, PIPE

import trio

from authctl.errors import AuthctlError
from authctld.base.tasks import alongside

MAX_OUTPUT = 64 * 1024
_GRACE = 1.0  # between SIGTERM and SIGKILL


async def start(
    command: Sequence[str],
    *,
    env: Mapping[str, str] | None = None,
    cwd: Path | str = "/",
    stdin: int = DEVNULL,
    stdout: int = DEVNULL,
    stderr: int = DEVNULL,
) -> trio.Process:
    """Start a program and leave it running. Only `end` signals it, so it may outlive the daemon.

    It gets a session of its own: no terminal to prompt on, no Ctrl-C that is meant for the daemon,
    and a process group that can be ended whole. With `stdin=PIPE`, its input stays open until the
    caller closes `process.stdin`.
    """
    try:
        return await trio.lowlevel.open_process(
            command,
            env=env,
            cwd=cwd,
            stdin=stdin,
            stdout=stdout,
            stderr=stderr,
            start_new_session=True,
        )
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", "bad text")
        raise failure(command, f"cannot be started ({reason})") from None


async def run(
    command: Sequence[str],
    timeout: float,
    *,
    env: Mapping[str, str] | None = None,
    cwd: Path | str = "/",
    stdin: bytes = b"",
    stderr: int = DEVNULL,
) -> subprocess.CompletedProcess[bytes]:
    """Run a program to its end, and return its exit code and output.

    A program that takes too long or prints too much is ended, and AuthctlError says so.
    """
    feeding = PIPE if stdin else DEVNULL
    process = await start(command, env=env, cwd=cwd, stdin=feeding, stdout=PIPE, stderr=stderr)
    output, errors = (_Output(pipe, command) for pipe in (process.stdout, process.stderr))
    try:
        with trio.fail_after(timeout):
            feed = partial(_feed, process, stdin)
            async with alongside(feed), alongside(output.follow), alongside(errors.follow):
                # Not until the pipes close: an agent that it starts may hold them open.
                code = await process.wait()
        output.drain()
        errors.drain()
    except BaseException as error:
        await end(process)
        if isinstance(error, trio.TooSlowError):
            raise failure(command, f"did not finish in {timeout:g} s") from None
        raise
    finally:
        await _close_pipes(process)
    return subprocess.CompletedProcess(command, code, output.data, errors.data)


async def end(process: trio.Process) -> None:
    """End a program and its children. It gets a moment to clean up, as pinentry's screen needs."""
    await _close_pipes(process)
    for number in (signal.SIGTERM, signal.SIGKILL):
        with contextlib.suppress(ProcessLookupError, PermissionError):
            os.killpg(process.pid, number)
        with trio.move_on_after(_GRACE, shield=True):
            await process.wait()


def failure(command: Sequence[str], what: str) -> AuthctlError:
    """An error that names the program, but not its arguments."""
    return AuthctlError("retrying", f"`{os.path.basename(command[0])}` {what}")


class _Output:
    """Collects what a program writes to one pipe."""

    def __init__(self, pipe: trio.abc.ReceiveStream | None, command: Sequence[str]) -> None:
        self._pipe = pipe if isinstance(pipe, trio.lowlevel.FdStream) else None
        self._command, self.data = command, b""

    async def follow(self) -> None:
        while self._pipe and self.drain():
            await trio.lowlevel.wait_readable(self._pipe)

    def drain(self) -> bool:
        """Take what has arrived. Returns whether more may come."""
        with contextlib.suppress(BlockingIOError):
            while self._pipe and (more := os.read(self._pipe.fileno(), MAX_OUTPUT)):
                self.data += more
                if len(self.data) > MAX_OUTPUT:
                    raise failure(self._command, f"printed more than {MAX_OUTPUT // 1024} KiB")
            return False
        return True


async def _feed(process: trio.Process, data: bytes) -> None:
    if process.stdin:
        with contextlib.suppress(trio.BrokenResourceError):  # it need not read all of it
            async with process.stdin:
                await process.stdin.send_all(data)


async def _close_pipes(process: trio.Process) -> None:
    with trio.CancelScope(shield=True):
        for pipe in filter(None, (process.stdin, process.stdout, process.stderr)):
            await pipe.aclose()
