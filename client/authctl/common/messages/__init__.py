"""The socket's operations, declared once so that mypy checks both sides.

Each is a stub whose keyword arguments are the request's fields and whose return type is the
reply. A client passes it to `call`, and the daemon registers a handler with `@handles`.

Importing `typing` would cost `authctl headers` a fifth of its start-up time. So at run time an
operation is only its name, and a TypedDict is a plain dict (use NotRequired, not `total=False`).
"""

from __future__ import annotations

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable
    from typing import Generic, NotRequired, ParamSpec, TypeVar
    from typing import TypedDict as TypedDict

    from authctl.common.codes import Code

    P = ParamSpec("P")
    R = TypeVar("R")

    class Operation(str, Generic[P, R]):
        """The name of an operation that takes the fields P and replies with R."""

    def operation(name: str) -> Callable[[Callable[P, R]], Operation[P, R]]: ...
else:
    TypedDict = dict

    def operation(name):
        return lambda stub: name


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
