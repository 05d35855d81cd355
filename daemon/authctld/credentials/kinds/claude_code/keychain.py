"""Claude Code's login in the macOS Keychain. It is only ever read."""

import getpass
import hashlib
import os
import re
import unicodedata
from pathlib import Path
from typing import Any

from authctl.errors import AuthctlError
from authctld.base import programs
from authctld.base.files import parse_object

_NOT_FOUND = 44
_TIMEOUT = 5.0


def keychain_file() -> Path:
    """It changes whenever an item does. Without it, there is no Keychain to ask."""
    return Path.home() / "Library/Keychains/login.keychain-db"


async def read_item(config_dir: str | None) -> dict[str, Any] | None:
    """Return the item, or None if there is none and so Claude Code uses its file."""
    if not os.path.exists(keychain_file()):
        return None
    item, user = "Claude Code-credentials", os.environ.get("USER") or getpass.getuser()
    if config_dir is not None:
        spelling = unicodedata.normalize("NFC", config_dir).encode(errors="replace")
        item += f"-{hashlib.sha256(spelling).hexdigest()[:8]}"
    account = user if re.fullmatch(r"[A-Za-z0-9._-]+", user) else "claude-code-user"
    # `security` made the item, so it alone can read it without a prompt.
    command = ["security", "find-generic-password", "-a", account, "-w", "-s", item]
    try:
        done = await programs.run(command, _TIMEOUT)
    except AuthctlError:
        done = None
    if done and done.returncode == _NOT_FOUND:
        return None
    if not done or done.returncode:
        raise AuthctlError("locked", "the Keychain did not open", "security unlock-keychain")
    try:
        data = bytes.fromhex(done.stdout.decode())  # how it prints what is not ASCII
    except ValueError:
        data = done.stdout
    return parse_object(data)
