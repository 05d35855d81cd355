"""Start the daemon on demand.

A job that began before an upgrade may load this file beside the last release's modules. So it uses
only the names that those have.
"""

import contextlib
import fcntl
import importlib.util
import os
import shutil
import signal
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable
from typing import TypeVar

from authctl.common import files, locks, places
from authctl.errors import AuthctlError

T = TypeVar("T")

# All that the daemon inherits. No credential, proxy or base URL is here, so that whichever shell
# happens to start it does not decide for every tool.
INHERITED = (
    "HOME",
    "USER",
    "LOGNAME",
    "PATH",
    "LANG",
    "LC_ALL",
    "TZ",
    "XDG_RUNTIME_DIR",
    "DBUS_SESSION_BUS_ADDRESS",
    "CLAUDE_CONFIG_DIR",
    "CLAUDE_SECURESTORAGE_CONFIG_DIR",
    "AWS_EC2_METADATA_DISABLED",
    "NO_GCE_CHECK",
    "AZURE_TOKEN_CREDENTIALS",
)
EXIT_ALREADY_RUNNING = 3
# A daemon that is stopping holds the store until its calls and its refresh have finished.
_PATIENCE = 120.0


def daemon_command() -> list[str]:
    """Return the command that runs the daemon. With the library alone, it is another install's."""
    if (spec := importlib.util.find_spec("authctld")) and spec.origin:
        return [sys.executable, "-P", "-m", "authctld"]  # -P: load no code from this folder
    # An editor or cron may lack pipx's folder in its PATH.
    path = [*os.get_exec_path(), os.path.expanduser("~/.local/bin")]
    if program := shutil.which("authctld", path=os.pathsep.join(filter(os.path.isabs, path))):
        return [program]
    message = (
        "the daemon is not running, and only the library is installed here. Install the whole of "
        "authctl once, from the same repository, and then run `authctl setup`"
    )
    raise AuthctlError("not_running", message, "pipx install git+URL")


def daemon_environment() -> dict[str, str]:
    environment = {name: os.environ[name] for name in INHERITED if name in os.environ}
    if os.environ.get("AUTHCTL_HOME"):
        environment["AUTHCTL_HOME"] = places.state_dir()
    return environment


def is_busy() -> bool:
    """Say whether a daemon holds the store. Connecting is no way to ask: it starts a service."""
    return locks.is_locked(places.lock_file())


def store_holder() -> int | None:
    """The pid of the daemon that holds the store, 0 if that is unknown, or None if none does."""
    if not is_busy():
        return None
    pid = files.read(places.lock_file(), 32).strip()
    return int(pid) if pid.isdecimal() else 0


def is_asleep() -> bool:
    """Whether a connection would only make the service manager start the daemon."""
    from authctl import service  # the daemon imports this file too, and has no use for that one

    return not is_busy() and service.installed() is not None


def start_lock() -> str:
    """The file that a client locks while it starts the daemon."""
    return os.path.join(places.state_dir(), "start.lock")


def start_daemon(connect: Callable[[], T | None]) -> T:
    """Start the daemon, unless another client is doing so, and return the first connection."""
    places.ensure_private(places.state_dir())
    deadline = time.monotonic() + _PATIENCE
    try:
        with open(start_lock(), "a") as turn:
            while time.monotonic() < deadline:
                if connection := connect() or _start_in_turn(turn.fileno(), connect, deadline):
                    return connection
                time.sleep(0.05)
    except OSError as error:
        message = f"cannot start the daemon: {error}"
        raise AuthctlError("not_running", message, "authctl doctor") from None
    message = f"the daemon did not listen within {_PATIENCE:.0f} s"
    raise AuthctlError("not_running", message, "authctl doctor")


def _start_in_turn(turn: int, connect: Callable[[], T | None], deadline: float) -> T | None:
    from authctl import service

    if is_busy():  # it is starting or stopping, or will put its socket back
        return None
    try:
        fcntl.flock(turn, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        return None
    try:
        # If a service's manager is away, we start a daemon, which makes way when it is back.
        return connect() or (connect() if service.wake() else None) or _start(connect, deadline)
    finally:
        # Closing would not do: a child forked meanwhile shares the lock.
        fcntl.flock(turn, fcntl.LOCK_UN)


def _start(connect: Callable[[], T | None], deadline: float) -> T | None:
    with tempfile.TemporaryFile(dir=places.state_dir()) as complaints:
        process = subprocess.Popen(
            daemon_command(),
            env=daemon_environment(),
            cwd="/",
            stdin=subprocess.DEVNULL,
            stdout=subprocess.DEVNULL,
            stderr=complaints,
            start_new_session=True,
        )
        # A long-lived caller must not collect zombies. The thread starts with every signal
        # blocked, or it would take those that the caller waits for.
        mask = signal.pthread_sigmask(signal.SIG_BLOCK, signal.valid_signals())
        try:
            threading.Thread(target=process.wait, daemon=True).start()
        finally:
            signal.pthread_sigmask(signal.SIG_SETMASK, mask)
        while process.returncode is None and time.monotonic() < deadline:
            if connection := connect():
                return connection
            time.sleep(0.004)
        if process.returncode in (None, EXIT_ALREADY_RUNNING):
            return None
        complaints.seek(0)
        said = complaints.read().decode(errors="replace")
    raise did_not_start(said or f"exit code {process.returncode}")


def did_not_start(stderr: str) -> AuthctlError:
    reason = stderr.strip().rpartition("\n")[2].removeprefix("authctld: ") or "it was killed"
    return AuthctlError("not_running", f"the daemon did not start: {reason}")


def remove_folder(folder: str) -> None:
    """Remove a standalone daemon's folder, where a sandboxed tool may have left read-only ones."""
    for above, names, _ in os.walk(folder):
        for path in (os.path.join(above, name) for name in names):
            with contextlib.suppress(OSError):
                if not os.path.islink(path):
                    os.chmod(path, 0o700)
    shutil.rmtree(folder, ignore_errors=True)
