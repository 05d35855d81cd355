"""Which of the account's services this process may use.

The keyring and systemd's host key belong to the account, and so to the account's home. Under any
other HOME (a test, a demo, a sandbox), and by a standalone job, they are left alone.
"""

import os
import pwd
import stat
from collections.abc import Mapping
from pathlib import Path
from urllib.parse import quote, unquote

from authctl.common.places import is_standalone


def at_home() -> bool:
    try:
        own = pwd.getpwuid(os.geteuid()).pw_dir
        return os.path.samefile(os.path.expanduser("~"), own) and not is_standalone()
    except (KeyError, OSError):
        return False


def session_buses() -> list[str]:
    runtime = Path(f"/run/user/{os.geteuid()}")
    return [] if is_standalone() else buses(os.environ, runtime, at_home())


def buses(environment: Mapping[str, str], account_runtime: Path, home: bool) -> list[str]:
    """The addresses worth trying, best first. cron and SSH often name none."""
    found, paths = [], []
    for address in environment.get("DBUS_SESSION_BUS_ADDRESS", "").split(";"):
        transport, _, rest = address.partition(":")
        options = dict(option.partition("=")[::2] for option in rest.split(","))
        if transport == "disabled":
            return []
        if transport == "unix" and "path" in options:
            paths.append(Path(unquote(options["path"])))
        elif transport == "unix" and "abstract" in options:
            found.append(address)
    if runtime := environment.get("XDG_RUNTIME_DIR"):
        paths.append(Path(runtime, "bus"))
    if home:
        paths.append(account_runtime / "bus")
    accounts = os.path.realpath(account_runtime)
    for path in dict.fromkeys(map(os.path.realpath, paths)):
        if (home or not Path(path).is_relative_to(accounts)) and _is_our_socket(path):
            found.append(f"unix:path={quote(os.fsencode(path))}")
    return found


def _is_our_socket(path: str) -> bool:
    # `su` keeps the variables of another user, whose bus must not be handed our key.
    try:
        info = os.stat(path)
    except OSError:
        return False
    return stat.S_ISSOCK(info.st_mode) and info.st_uid == os.geteuid()
