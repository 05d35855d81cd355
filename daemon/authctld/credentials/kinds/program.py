"""Run a user's program for the secret that it prints. No error repeats any of its output."""

import contextlib
import os
import re
import shutil
import signal
import subprocess
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import trio

from authctl.common.text import clean_secret, decode
from authctl.errors import AuthctlError
from authctld.base.network import Network, own_environment
from authctld.base.secret import Secret
from authctld.base.tasks import alongside
from authctld.config import fields

MAX_OUTPUT = 64 * 1024
DEFAULT_TIMEOUT = 30.0
MAX_TIMEOUT = 100.0  # clients wait 150 s, and a token exchange may follow
# The daemon's own keys and its line to the service manager are not the program's business.
_WITHHELD = re.compile(r"ANTHROPIC_\w*(KEY|TOKEN)|API_KEY|NOTIFY_SOCKET|LISTEN_\w+|WATCHDOG_\w+")


def _timeout(value: object) -> float:
    if (seconds := fields.positive(value)) > MAX_TIMEOUT:
        raise ValueError(f"must be {MAX_TIMEOUT:.0f} seconds or less")
    return seconds


def _variable(value: str) -> str:
    if not re.fullmatch(r"[A-Za-z_][A-Za-z0-9_]*", value):
        raise ValueError("is not the name of a variable")
    return value


# For the table of a kind that runs a program.
KEYS: fields.Fields = {"timeout": _timeout, "env": fields.Each(fields.text, key=_variable)}


@dataclass(frozen=True)
class Program:
    words: tuple[str, ...] = field(repr=False)
    timeout: float
    variables: Mapping[str, str] = field(repr=False)

    @classmethod
    def of(cls, options: Mapping[str, Any], key: str) -> "Program":
        return cls(options[key], options.get("timeout", DEFAULT_TIMEOUT), options.get("env", {}))

    def places(self) -> list[Path]:
        """Where the program may be. A relative path starts at the home folder."""
        folders = [""] if "/" in self.words[0] else os.get_exec_path(self._environment())
        return [Path.home() / folder / self.words[0] for folder in folders]

    def find(self) -> str:
        for place in self.places():
            if found := shutil.which(place):
                return str(found)
        message = "its program is not on the daemon's PATH, or is not executable"
        if " " in self.words[0]:
            message += ". No shell is used, so each argument is a list item of its own"
        raise AuthctlError("missing", f"{message}. Give the program's full path in the config")

    async def secret(self, network: Network) -> Secret:
        """The first line that it prints. `pass` and its kin keep notes on the others."""
        way_out = await trio.to_thread.run_sync(network.variables)
        output = await replace(self, variables={**way_out, **self.variables})._run()
        try:
            return first_line(output)
        except ValueError as error:
            raise self._failed(str(error)) from None

    async def _run(self) -> bytes:
        output = bytearray()
        reading, writing = os.pipe()
        try:
            try:
                process = await self._start(writing)
            finally:
                os.close(writing)
            try:
                with trio.fail_after(self.timeout):
                    await self._collect(process, reading, output)
            except BaseException as error:
                await _end_group(process)
                if isinstance(error, trio.TooSlowError):
                    raise self._failed(f"did not finish in {self.timeout:g} s") from None
                raise
        finally:
            os.close(reading)
        if code := process.returncode:
            how = f"exited with {code}" if code > 0 else f"was ended by signal {-code}"
            raise self._failed(f"{how}; run it yourself to see why")
        return bytes(output)

    async def _start(self, stdout: int) -> trio.Process:
        try:
            return await trio.lowlevel.open_process(
                [self.find(), *self.words[1:]],
                env=self._environment(),
                cwd=Path.home(),
                stdin=subprocess.DEVNULL,
                stdout=stdout,
                stderr=subprocess.DEVNULL,
                start_new_session=True,  # a group that can be ended whole, and no terminal
            )
        except OSError as error:
            raise self._failed(f"cannot be started ({error.strerror})") from None

    async def _collect(self, process: trio.Process, pipe: int, output: bytearray) -> None:
        """Until it exits, not until the pipe closes: an agent that it starts may hold that open."""

        def drain() -> bool:
            with contextlib.suppress(BlockingIOError):
                while data := os.read(pipe, MAX_OUTPUT):
                    output.extend(data)
                    if len(output) > MAX_OUTPUT:
                        raise self._failed(f"printed more than {MAX_OUTPUT // 1024} KiB")
                return False
            return True

        async def follow() -> None:
            while drain():
                await trio.lowlevel.wait_readable(pipe)

        os.set_blocking(pipe, False)
        async with alongside(follow):
            await process.wait()
        drain()

    def _environment(self) -> dict[str, str]:
        inherited = {k: v for k, v in own_environment().items() if not _WITHHELD.fullmatch(k)}
        return inherited | {k: os.path.expanduser(v) for k, v in self.variables.items()}

    def _failed(self, what: str) -> AuthctlError:
        return AuthctlError("retrying", f"`{os.path.basename(self.words[0])}` {what}")


def first_line(output: bytes) -> Secret:
    """The ValueError says nothing about the content, not even where it goes wrong."""
    try:
        text = decode(output)
    except AuthctlError:
        text = output.decode(errors="replace")  # only the first line has to be readable
    line = text.strip().partition("\n")[0]
    if not line:
        raise ValueError("printed nothing")
    if line.startswith(("{", "[")):
        raise ValueError("printed JSON; make it print the one field that holds the secret")
    try:
        return Secret(clean_secret(line))
    except AuthctlError:
        raise ValueError("must print the secret alone on its first line") from None


async def _end_group(process: trio.Process) -> None:
    with contextlib.suppress(ProcessLookupError, PermissionError):
        os.killpg(process.pid, signal.SIGKILL)
    with trio.move_on_after(1, shield=True):
        await process.wait()
