"""Read and write Claude Code's credentials file."""

import json
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from authctl.common.text import clean_secret
from authctl.errors import AuthctlError
from authctld.base.clock import Expiry, Moment
from authctld.base.files import parse_object, read_text, write_users_file
from authctld.base.instants import parse_instant
from authctld.base.secret import Secret
from authctld.credentials.oauth.tokens import Tokens

_KEY = "claudeAiOauth"


def config_dir(configured: str | None) -> str | None:
    """Claude Code's folder as it was told of it, or None if it was not.

    The spelling counts, down to a trailing slash: it names the Keychain item.
    """
    names = ("CLAUDE_SECURESTORAGE_CONFIG_DIR", "CLAUDE_CONFIG_DIR")
    typed = next(filter(None, map(os.environ.get, names)), None)
    return typed if not configured or folder_of(configured) == folder_of(typed) else configured


def folder_of(config_dir: str | None) -> Path:
    return Path(os.path.abspath(os.path.expanduser(config_dir or "~/.claude")))


def tokens_in(document: dict[str, Any], now: Moment) -> Tokens | None:
    """None if Claude Code is logged out: it blanks the tokens after a refusal."""
    login = document.get(_KEY)
    if not isinstance(login, dict):
        return None
    access, refresh = (_secret(login.get(key)) for key in ("accessToken", "refreshToken"))
    if access is None:
        return None
    # It writes null for a token that it takes to last a year.
    written = login.get("expiresAt")
    end = now.wall + 365 * 86400 if written is None else parse_instant(written, "expiresAt")
    return Tokens(access, refresh, Expiry.at(end, now))


def with_tokens(document: dict[str, Any], tokens: Tokens) -> dict[str, Any]:
    """`document` with the new pair, and every other key kept."""
    pair = {
        "accessToken": tokens.access.reveal(),
        "refreshToken": tokens.refresh and tokens.refresh.reveal(),
        "expiresAt": int(tokens.expiry.wall * 1000),
    }
    return {**document, _KEY: {**document[_KEY], **pair}}


def _secret(value: object) -> Secret | None:
    return Secret(clean_secret(value)) if isinstance(value, str) and value.strip() else None


@dataclass(frozen=True)
class CredentialsFile:
    """Both methods block."""

    folder: Path

    @property
    def path(self) -> Path:
        return self.folder / ".credentials.json"

    def read(self) -> dict[str, Any]:
        """Empty if there is no file. A half-written one raises."""
        text = read_text(self.path)
        return {} if text is None else parse_object(text)

    def write(self, document: dict[str, Any]) -> None:
        try:
            write_users_file(self.path, json.dumps(document, separators=(",", ":")).encode())
        except OSError as error:
            raise AuthctlError("not_saved", f"it cannot be written ({error.strerror})") from None
