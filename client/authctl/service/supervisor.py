"""What systemd and launchd have in common: unit files, and a program that drives them."""

import contextlib
import os
import shlex
import subprocess
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import NamedTuple, Protocol

from authctl.common import files
from authctl.errors import AuthctlError

# Longer than the unit's stop and start timeouts together.
_TIMEOUT = 250.0


class Plan(NamedTuple):
    command: list[str]
    environment: dict[str, str]
    port: int | None


class Supervisor(Protocol):
    """The files on disk are the only record of an installed service."""

    name: str
    logs: str  # the command that shows why the service failed
    paths: list[Path]  # every file that `install` may write

    def render(self, plan: Plan) -> dict[Path, str]: ...

    def is_installed(self) -> bool:
        """For this store. Runs no program."""

    def runs(self, command: list[str]) -> bool:
        """Whether the installed service starts `command`, with this release's settings."""

    def held_port(self) -> int | None: ...

    def check_available(self) -> None: ...

    def is_active(self) -> bool:
        """Whether the manager listens for the daemon."""

    def install(self, plan: Plan) -> None:
        """Write the files, and have the service start at each login."""

    def uninstall(self) -> None: ...

    def start(self) -> None:
        """Bind the sockets afresh and start the daemon."""

    def stop(self) -> None:
        """Stop the daemon and let go of the sockets."""

    def set_port(self, port: int | None, *, restart: bool) -> None:
        """A daemon gets its sockets as it starts, so without `restart` a new port must wait."""

    def lingers(self) -> bool:
        """Whether the service runs while its user is logged out."""

    def has_files(self) -> bool:
        return any(map(os.path.lexists, self.paths))


def template(folder: str, name: str) -> str:
    package = Path(__file__).resolve().parents[1]
    packed = package / "units"
    # An editable install has them at the top of the checkout.
    return ((packed if packed.is_dir() else package.parents[1]) / folder / name).read_text()


def checked(text: str) -> str:
    """Neither format can hold a line break or a byte that is not UTF-8 in every place."""
    if any(c < " " or c == "\x7f" or "\ud800" <= c <= "\udfff" for c in text):
        raise AuthctlError(
            "bad_input",
            f"a service cannot use {text!r}, which has a control character or is not UTF-8",
        )
    return text


def lasting(command: list[str]) -> list[str]:
    """Return `command` in a form that outlives an upgrade which removes this Python's folder.

    `exec` keeps the pid, which the manager needs.
    """
    usual = f"test -x {shlex.quote(command[0])} && exec {shlex.join(command)}"
    return ["/bin/sh", "-c", checked(f"{usual}; exec authctld")]


def write(path: Path, text: str) -> None:
    files.write(path, text.encode(), 0o644)  # launchd refuses one that others can write


def succeeds(step: Callable[..., object], *words: str) -> bool:
    with contextlib.suppress(AuthctlError):
        step(*words)
        return True
    return False


def run(*command: str, fix: str | None = None, environment: Mapping[str, str] | None = None) -> str:
    try:
        done = subprocess.run(
            command,
            env=environment,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            encoding="utf-8",
            errors="replace",
            timeout=_TIMEOUT,
        )
    except OSError as error:
        reason = error.strerror or "it cannot be run"
    except subprocess.TimeoutExpired:
        reason = f"no answer in {_TIMEOUT:.0f} s"
    else:
        if done.returncode == 0:
            return done.stdout
        reason = done.stderr.strip().partition("\n")[0].rstrip(".") or f"exit {done.returncode}"
    raise AuthctlError("service_failed", f"`{shlex.join(command)}` failed ({reason})", fix)
