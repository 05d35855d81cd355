"""The socket's operations, declared once so that mypy checks both sides.

Each is a stub whose keyword arguments are the request's fields and whose return type is the
reply. A client passes it to `call`, and the daemon registers a handler with `@handles`.

Importing `typing` would cost `authctl headers` a fifth of its start-up time. So at run time a
TypedDict is a plain dict (use NotRequired, not `total=False`).
"""

from __future__ import annotations

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable
    from typing import NotRequired, ParamSpec, TypeAlias, TypeVar
    from typing import TypedDict as TypedDict

    from authctl.common.codes import Code

    P = ParamSpec("P")
    R = TypeVar("R")
    Operation: TypeAlias = Callable[P, R]  # it takes the fields P, and replies with R
else:
    TypedDict = dict


def name_of(op: Operation[..., object] | str) -> str:
    """Return its name on the socket: `profile_add` is "profile.add", and `get_token` is "token"."""
    return op if isinstance(op, str) else op.__name__.removeprefix("get_").replace("_", ".", 1)


class Empty(TypedDict):
    pass


class Problem(TypedDict):
    code: Code
    message: str
    fix: str | None


class Selection(TypedDict):
    """The request fields from which the daemon picks the profile."""

    profile: NotRequired[str | None]
    cwd: NotRequired[str | None]
    grant: NotRequired[str | None]  # the token in the caller's environment
