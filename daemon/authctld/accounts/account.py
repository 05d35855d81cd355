"""Whose account a credential bills."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple, TypedDict

import msgspec

from authctl.common.health import account_text
from authctl.common.messages.lookup import AccountStatus
from authctl.common.text import decode
from authctl.errors import AuthctlError
from authctld.base.files import read_bytes

_LARGEST_FILE = 64 * 1024 * 1024  # it grows with each project


class _ClaudeJson(TypedDict, total=False):
    oauthAccount: dict[str, Any] | None


class Account(NamedTuple):
    """A part that is not known is empty. The API's replies tell only the organization's id."""

    organization_id: str
    user_id: str = ""
    email: str = ""
    organization: str = ""

    @classmethod
    def read(cls, *parts: object) -> "Account | None":
        """Make one of untrusted values, in the order of the fields. None without the first."""
        texts = [part.strip() if isinstance(part, str) else "" for part in parts]
        account = cls(*(text if len(text) <= 200 and text.isprintable() else "" for text in texts))
        return account if account.organization_id else None

    @property
    def id(self) -> str:
        return f"{self.organization_id}/{self.user_id}"

    def is_same(self, other_id: str) -> bool:
        """Compare with another's `id`. The user counts only if both name one."""
        organization_id, _, user_id = other_id.rpartition("/")
        users = {user_id, self.user_id} - {""}
        return organization_id == self.organization_id and len(users) < 2

    def describe(self) -> AccountStatus:
        row = AccountStatus(id=self.id, organization=self.organization or self.organization_id)
        return {**row, "email": self.email} if self.email else row

    def __str__(self) -> str:
        return account_text(self.describe())


def billed(believed: Account | None, fields: Mapping[bytes, bytes]) -> Account | None:
    """Return the account that a reply was billed to. The reply's headers beat what was believed."""
    named = fields.get(b"anthropic-organization-id", b"").decode("latin-1")
    if not named or (believed and believed.organization_id == named):
        return believed
    return Account.read(named) or believed


def noted_account(path: Path, last: Account | None) -> Account | None:
    """Return whom Claude Code's `.claude.json` names, or `last` if it is half-written. Blocks."""
    try:
        data = b"{}" if (data := read_bytes(path, _LARGEST_FILE)) is None else data
        noted = msgspec.json.decode(decode(data), type=_ClaudeJson).get("oauthAccount") or {}
    except (AuthctlError, ValueError, RecursionError):
        return last
    keys = ("organizationUuid", "accountUuid", "emailAddress", "organizationName")
    return Account.read(*map(noted.get, keys))
