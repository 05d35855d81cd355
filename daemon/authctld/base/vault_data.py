"""What the two users of the vault share: shared profiles, and the bill across machines."""

import contextlib
import secrets
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

from authctl.errors import AuthctlError
from authctld.base.files import too_new

POLL = 60.0  # the most seconds between two looks at the vault


class Stored(NamedTuple):
    """What a read found. A standby node may answer with an old version."""

    version: int = 0  # a write must name the current one
    data: dict[str, Any] | None = None  # None: never written, or deleted
    age: float = 0.0  # at most this many seconds since it was written, by the vault's clock alone
    now: float = 0.0  # by the vault's clock


def new_id() -> str:
    return secrets.token_hex(8)


@contextlib.contextmanager
def checking(data: Mapping[str, Any], what: str, newest: int = 1) -> Iterator[None]:
    """Check the version of `data`, and report any error in the block as damage, with no quote."""
    if isinstance(version := data.get("version"), int) and version > newest:
        raise too_new(f"{what} in the vault")
    try:
        if version not in range(1, newest + 1):
            raise ValueError
        yield
    except (ValueError, TypeError, KeyError, AttributeError, IndexError):
        message = f"{what} in the vault is damaged, or holds what is never shared"
        raise AuthctlError("damaged", f"{message}. Delete it there") from None


def count(value: object) -> int:
    if type(value) is not int or not 0 <= value < 2**53:
        raise ValueError
    return value
