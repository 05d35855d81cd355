"""Read and write Claude Code's credentials file. Both block."""

import contextlib
import json
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from authctl.common.text import clean_secret
from authctl.errors import AuthctlError
from authctld.base.clock import Expiry, Moment, system_clock
from authctld.base.files import parse_object, read_text, write_users_file
from authctld.base.instants import parse_instant
from authctld.base.secret import Secret
from authctld.credentials.oauth.tokens import Tokens

NAME = ".credentials.json"
_KEY = "claudeAiOauth"
Pairs = Mapping[Secret | None, dict[str, Any]]  # new fields, by the refresh token that they replace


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
    """Return the document, which is empty if there is no file. A half-written one raises."""
    text = read_text(path)
    return {} if text is None else parse_object(text)


def write(path: Path, pairs: Pairs) -> Secret | None:
    """If the file's refresh token is in `pairs`, put its new fields in. Return that token.

    Every other key is kept. With no fields, it only proves that the file can be written.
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
