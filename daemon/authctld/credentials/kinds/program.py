"""Run a user's program for the secret that it prints. No error repeats any of its output."""

import os
import re
import shutil
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import trio

from authctl.common.text import clean_secret
from authctl.errors import AuthctlError
from authctld.base import programs
from authctld.base.network import Network
from authctld.base.secret import Secret
from authctld.config import fields

DEFAULT_TIMEOUT = 30.0
MAX_TIMEOUT = 100.0  # clients wait 150 s, and a token exchange may follow
# The daemon's own keys and its line to the service manager are not the program's business.
_WITHHELD = re.compile(
    r"(ANTHROPIC|CLAUDE_CODE)_\w*(KEY|TOKEN)|API_KEY|NOTIFY_SOCKET|LISTEN_\w+|WATCHDOG_\w+"
)


def _timeout(value: object) -> float:
    if (seconds := fields.positive(value)) > MAX_TIMEOUT:
        raise ValueError(f"must be {MAX_TIMEOUT:.0f} seconds or less")
    return seconds


# For the table of a kind that runs a program.
KEYS: fields.Fields = {
    "timeout": _timeout,
    "env": fields.Each(fields.program_variable, key=fields.variable),
}


class Program:
    def __init__(self, words: tuple[str, ...], options: Mapping[str, Any]) -> None:
        """`options` are those of its profile, with the KEYS above."""
        self.words, self.timeout = words, options.get("timeout", DEFAULT_TIMEOUT)
        self._own = {name: os.path.expanduser(v) for name, v in options.get("env", {}).items()}

    def places(self) -> list[Path]:
        """Return where the program may be. A relative path starts at the home folder."""
        folders = [""] if "/" in self.words[0] else os.get_exec_path(os.environ | self._own)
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
        """Run it, and return its first line. `pass` and its kin keep notes on the others."""
        command, env = [self.find(), *self.words[1:]], await environment(network) | self._own
        done = await programs.run(command, self.timeout, env=env, cwd=Path.home())
        if code := done.returncode:
            how = f"exited with {code}" if code > 0 else f"was ended by signal {-code}"
            raise programs.failure(command, f"{how}; run it yourself to see why")
        try:
            return first_line(done.stdout)
        except ValueError as error:
            raise programs.failure(command, str(error)) from None


async def environment(network: Network) -> dict[str, str]:
    """Return the daemon's variables for a program that fetches a secret."""
    inherited = {name: value for name, value in os.environ.items() if not _WITHHELD.fullmatch(name)}
    return inherited | await trio.to_thread.run_sync(network.variables)


def first_line(output: bytes) -> Secret:
    """Return the secret on the first line. A ValueError says nothing about the content."""
    # Only the first line has to be readable.
    line = output.decode("utf-8-sig", errors="replace").strip().partition("\n")[0]
    if not line:
        raise ValueError("printed nothing")
    if line.startswith(("{", "[")):
        raise ValueError("printed JSON; make it print the one field that holds the secret")
    try:
        return Secret(clean_secret(line))
    except AuthctlError:
        raise ValueError("must print the secret alone on its first line") from None
