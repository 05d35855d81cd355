# mypy: disable-error-code="empty-body"
"""Grants for thin clients. docs/protocol.md is the contract of `grant`, which is public."""

from __future__ import annotations

from authctl.common.messages import Selection, TypedDict

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Sequence
    from typing import NotRequired, Unpack


class Wanted(Selection):
    name: NotRequired[str | None]
    budget: NotRequired[float | None]
    stop_at: NotRequired[float | None]
    # The rest is for the Python library. Its release may not be the daemon's, so keep these too.
    script: NotRequired[str | None]  # names the grant, if nothing else does
    held: NotRequired[Sequence[str]]  # tokens that will do, if one is for the chosen profile
    by_lock: NotRequired[bool]  # the grant lasts while `lock` is locked, and needs no port


class Granted(TypedDict):
    token: str
    base_url: str
    profile: str
    socket: str | None  # the proxy's. It is None only where no daemon could be asked
    api_url: str  # where the proxy sends this profile's calls
    any_path: bool
    lock: str | None  # only for a new grant


class ShellGrant(TypedDict):
    token: str
    port: int | None  # None if it is the grant that the shell has already
    warning: str | None


def env_grant(**selection: Unpack[Selection]) -> ShellGrant: ...
def get_grant(**wanted: Unpack[Wanted]) -> Granted: ...
