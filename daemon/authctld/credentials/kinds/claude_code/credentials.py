"""Where Claude Code keeps its login: a file, or a macOS Keychain item that we only ever read."""

import contextlib
import getpass
import hashlib
import json
import os
import re
import unicodedata
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from authctl.common.text import clean_secret
from authctl.errors import AuthctlError
from authctld.base import programs
from authctld.base.clock import Expiry, Moment, system_clock
from authctld.base.files import parse_object, read_text, write_users_file
from authctld.base.instants import parse_instant
from authctld.base.secret import Secret
from authctld.credentials.oauth.tokens import Tokens

NAME = ".credentials.json"
_KEY = "claudeAiOauth"
Pairs = Mapping[Secret | None, dict[str, Any]]  # new fields, by the refresh token that they replace
_NOT_FOUND = 44  # how `security` exits
_TIMEOUT = 5.0


def tokens_in(document: dict[str, Any], now: Moment) -> Tokens | None:
    """Return the login, or None after a logout. Claude Code blanks the tokens after a refusal."""
    login = document.get(_KEY)
    if not isinstance(login, dict):
        return None
    access, refresh = (_secret(login.get(key)) for key in ("accessToken", "refreshToken"))
    if access is None:
        return None
    # It writes null for a token that it takes to last a year.
    written = login.get("expiresAt")
    end = now.wall + 365 * 86400 if written is None else parse_instant(written, "expiresAt")
    plan, ends = login.get("subscriptionType"), None
    with contextlib.suppress(AuthctlError):
        ends = parse_instant(login.get("refreshTokenExpiresAt"), "refreshTokenExpiresAt")
    plan = plan if isinstance(plan, str) and re.fullmatch(r"[\w -]{1,40}", plan) else None
    return Tokens(access, refresh, Expiry.at(end, now), plan=plan, login_ends=ends)


def fields_of(tokens: Tokens) -> dict[str, Any]:
    end = int(tokens.expiry.wall * 1000)
    return {"accessToken": tokens.access, "refreshToken": tokens.refresh, "expiresAt": end}


def _secret(value: object) -> Secret | None:
    return Secret(clean_secret(value)) if isinstance(value, str) and value.strip() else None


def read(path: Path) -> dict[str, Any]:
    """Return the file's document, or {} if there is none. It blocks. A half-written one raises."""
    text = read_text(path)
    return {} if text is None else parse_object(text)


def write(path: Path, pairs: Pairs) -> Secret | None:
    """If the file's refresh token is in `pairs`, put its new fields in. Return that token.

    It blocks. Every other key is kept. With no fields, it only proves that the file can be written.
    """
    document = read(path)
    there = tokens_in(document, system_clock())
    if there and there.refresh in pairs:
        document[_KEY] |= pairs[there.refresh]
        try:
            write_users_file(path, json.dumps(document, separators=(",", ":")).encode())
        except OSError as error:
            raise AuthctlError("not_saved", f"it cannot be written ({error.strerror})") from None
    return there.refresh if there else None


def keychain_file() -> Path:
    """Return the file that changes whenever an item does. Without it, there is no Keychain."""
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
