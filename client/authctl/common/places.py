"""Where the config, the store and the socket are. Both sides derive them alike."""

import os
import stat

from authctl.errors import AuthctlError

# sun_path holds 104 bytes on macOS, with the closing NUL.
_MAX_SOCKET_PATH = 103


def _override() -> str | None:
    folder = os.environ.get("AUTHCTL_HOME")
    return os.path.abspath(os.path.expanduser(folder)) if folder else None


def is_standalone() -> bool:
    """Say whether this daemon serves one `run --standalone`, and must keep to its own folder."""
    return os.environ.get("AUTHCTL_STANDALONE") == state_dir()


def config_file() -> str:
    return os.path.join(_override() or os.path.expanduser("~/.config/authctl"), "config.toml")


def state_dir() -> str:
    return _override() or os.path.expanduser("~/.local/state/authctl")


def log_file() -> str:
    return os.path.join(state_dir(), "authctld.log")


def lock_file() -> str:
    return os.path.join(state_dir(), "authctld.lock")


def socket_path() -> str:
    return os.environ.get("AUTHCTL_SOCKET") or own_socket()


def own_socket() -> str:
    """Of the daemon that holds this store, whatever AUTHCTL_SOCKET says."""
    return state_socket("authctld.sock")


def socket_is_elsewhere() -> bool:
    return socket_path() != own_socket()


def daemon_has_run() -> bool:
    """False where a grant can only have come from outside, as in a sandbox or a container."""
    return os.path.exists(socket_path() if socket_is_elsewhere() else lock_file())


def state_socket(name: str) -> str:
    """The socket `name` in the state folder, or its short substitute if that path is too long."""
    # Resolved, so that two spellings of one folder agree on the socket.
    path = os.path.join(os.path.realpath(state_dir()), name)
    return path if len(os.fsencode(path)) <= _MAX_SOCKET_PATH else short_path(name)


def short_path(name: str) -> str:
    """A short path under /tmp that stands for `name` in the state folder."""
    import hashlib

    folder = os.path.realpath(state_dir())
    # Not $TMPDIR: a shell, cron and a service manager disagree on it.
    short = f"/tmp/authctl-{os.geteuid()}"
    ensure_private(short, follow=False)
    return os.path.join(short, hashlib.sha256(os.fsencode(folder)).hexdigest()[:16] + "-" + name)


def edit_command(path: str | os.PathLike[str]) -> str:
    """The fix for a file that the user must edit."""
    import shlex

    return f"${{EDITOR:-vi}} {shlex.quote(os.fspath(path))}"


def ensure_private(folder: str, *, follow: bool = True) -> None:
    """Make `folder` exist with mode 0700. Refuses one that another user could have planted."""
    try:
        os.makedirs(folder, mode=0o700, exist_ok=True)
        info = os.stat(folder, follow_symlinks=follow)
        if info.st_uid != os.geteuid() or not stat.S_ISDIR(info.st_mode):
            raise AuthctlError(
                "unsafe_folder",
                f"{folder} is not a folder of yours. Remove it, or set AUTHCTL_HOME to another",
            )
        if info.st_mode & 0o077:
            os.chmod(folder, 0o700)
    except OSError as error:
        raise AuthctlError(
            "unsafe_folder",
            f"cannot use {folder} ({error.strerror}). Fix that, or set AUTHCTL_HOME to another",
        ) from None
