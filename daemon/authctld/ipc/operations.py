"""The table of operations: their fields, their handlers, and how each is logged."""

import collections.abc
import importlib
import inspect
import pkgutil
import typing
from collections.abc import Awaitable, Callable
from types import UnionType
from typing import Any, Concatenate, Literal, NamedTuple, ParamSpec, TypeVar

from authctl.common.messages import name_of
from authctl.errors import AuthctlError
from authctld.activity.log import Entry
from authctld.ipc import ops
from authctld.ipc.request import Request, Subject

P = ParamSpec("P")
R = TypeVar("R")
Handler = Callable[Concatenate[Request, P], Awaitable[R]]

# `area.action` is handled in `ops/area.py`, which is loaded when first asked for.
# These serve the CLI alone, and may change. The public operations have no dot.
_AREAS = {module.name for module in pkgutil.iter_modules(ops.__path__)}
# Messages import these names for mypy only.
_TYPE_NAMES = {**vars(typing), **vars(collections.abc)}


# The row that an operation gets when it works. Any of these also gets a row when it fails. The
# gate for secrets writes its own rows, so an operation that reveals one needs only `refusal`.
Logged = Literal["change", "run", "refusal"]


class _Operation(NamedTuple):
    handler: Callable[..., Awaitable[Any]]
    logged: Logged | None
    action: str  # its name in the log
    types: dict[str, Any]  # by field
    required: set[str]


_OPERATIONS: dict[str, _Operation] = {}


def handles(
    stub: Callable[P, R], logged: Logged | None = None, action: str | None = None
) -> Callable[[Handler[P, R]], Handler[P, R]]:
    """Register a handler. mypy checks its fields and its reply against the operation's stub."""

    def register(handler: Handler[P, R]) -> Handler[P, R]:
        name = name_of(stub)
        entry = _OPERATIONS[name] = _Operation(handler, logged, action or name, {}, set())
        for field in list(inspect.signature(handler).parameters.values())[1:]:
            if field.kind is field.VAR_KEYWORD:  # Unpack[a TypedDict]
                (fields,) = typing.get_args(field.annotation)
                for key, hint in typing.get_type_hints(fields, None, _TYPE_NAMES, True).items():
                    if typing.get_origin(hint) is typing.NotRequired:
                        (entry.types[key],) = typing.get_args(hint)
                    else:
                        entry.types[key] = hint
                        entry.required.add(key)
            else:
                entry.types[field.name] = field.annotation
                if field.default is field.empty:
                    entry.required.add(field.name)
        assert not entry.types.keys() & {"v", "id", "op"}, "the frame itself uses these names"
        return handler

    return register


async def perform(request: Request, message: dict[str, Any]) -> Any:
    """Check a request's fields, run its handler, and log it as the operation has declared."""
    operation, log = _find(message.get("op")), request.parts.log
    if not (operation.logged and log.enabled):
        return await operation.handler(request, **_fields(operation, message))
    # Before any wait: the caller may be gone afterwards, and so may the profile.
    caller, known = request.peer.process, request.parts.config.current.profiles

    def subjects() -> list[Subject]:
        if request.subjects is not None:
            return request.subjects or [(None, None, None)]
        # Only a profile that exists, since a name that was mistyped may be a secret.
        name, now = str(message.get("name")), request.parts.config.current.profiles
        return [(name if name in known or name in now else None, None, None)]

    try:
        result = await operation.handler(request, **_fields(operation, message))
    except AuthctlError as error:
        is_question = error.has_code("needs_confirmation", "needs_consent")  # the CLI asks again
        for profile, grant, tool in () if is_question else subjects():
            log.repeated("refusal", profile, caller, operation.action, grant, tool, error.code)
        raise
    if operation.logged != "refusal":
        for profile, grant, tool in subjects():
            log.add(Entry(operation.logged, profile, caller, operation.action, grant, tool))
    return result


def _fields(operation: _Operation, message: dict[str, Any]) -> dict[str, Any]:
    """Return the checked fields. One that is null counts as absent; an unknown one is ignored."""
    fields = {}
    for key, hint in operation.types.items():
        if (value := message.get(key)) is not None:
            fields[key] = _checked(key, value, hint)
        elif key in operation.required:
            raise AuthctlError("bad_request", f"the field {key} is missing")
    return fields


def _checked(key: str, value: object, hint: Any) -> Any:
    if type(value) in (hint.__args__ if type(hint) is UnionType else (hint,)):
        return value
    import msgspec  # look-ups never need it

    try:
        return msgspec.convert(value, hint)
    except msgspec.ValidationError:  # its own message could quote a secret
        name = inspect.formatannotation(hint).removesuffix(" | None")
        name = name.replace("collections.abc.Sequence", "list").replace("typing.", "")
        raise AuthctlError("bad_request", f"the field {key} must be of type {name}") from None


def _find(name: object) -> _Operation:
    if not isinstance(name, str):
        raise AuthctlError("bad_request", "the field op must name an operation")
    if name not in _OPERATIONS and (area := name.partition(".")[0]) in _AREAS:
        importlib.import_module(f"authctld.ipc.ops.{area}")
    if name not in _OPERATIONS:
        message = "this daemon has no such operation. After an upgrade it needs a restart"
        raise AuthctlError("unknown_op", message, "authctl restart")
    return _OPERATIONS[name]
