"""A request's JSON body, read no further than needed and changed without being copied."""

import json
import os
import re
import sys
from collections.abc import Callable, Mapping
from itertools import accumulate
from typing import Any, TypeVar

import msgspec
import trio
from msgspec.json import decode, encode

from authctl.errors import AuthctlError
from authctld.base.connection import Buffer

T = TypeVar("T")

LARGE = 512 * 1024  # a larger body is read in a thread
MAX_FIELDS, MAX_DEPTH = 1000, 10_000
MAX_SMALL = 64 * 1024  # bytes of a value that is decoded whole
REMOVE = object()
UNREADABLE = (msgspec.DecodeError, ValueError, RecursionError)

_SWITCH_SECONDS = 0.0002  # Python's usual is 0.005
_NOTHING = (b"null", b"false", b"[]", b"{}", b'""')
# JavaScript tools send half a surrogate pair when they cut a string, and msgspec refuses one.
# While such a body is read, two Unicode noncharacters stand in for the start of those escapes.
_MASKS = ((b"\\ud", "\\/\U0010fffe".encode()), (b"\\uD", "\\/\U0010ffff".encode()))
_TO_BRACKET = re.compile(rb'(?s)(?:[^][{}"]++|"(?:[^"\\]++|\\.)*+"?)*+(.?)')  # it skips strings
_DEPTH_STEPS = {b"[": 1, b"{": 1, b"]": -1, b"}": -1}
_PLACEHOLDER = b'"%b"' % os.urandom(16).hex().encode()  # no tool can send the same
_ONE_AT_A_TIME = trio.lowlevel.RunVar[trio.CapacityLimiter | None]("large bodies", None)


class Encoded(list[Buffer]):
    """One JSON value that is already encoded, in pieces."""

    def whole(self) -> Buffer:
        return self[0] if len(self) == 1 else b"".join(self)


class _Name(str):
    """A type that msgspec does not know, so that it shows us each field's name as it reads."""


class JsonBody:
    """Holds any bytes, and reads them as a JSON object once a field is asked for."""

    __slots__ = ("_fields", "_masked", "pieces")

    def __init__(self, data: Buffer) -> None:
        self.pieces: list[Buffer] = [data]  # what to send
        self._fields: dict[str, Encoded] | None = None
        self._masked = False

    def __len__(self) -> int:
        return sum(map(len, self.pieces))

    @property
    def fields(self) -> dict[str, Encoded]:
        """The top-level fields, as views of the body. Raises AuthctlError if it is not JSON."""
        if self._fields is None:
            data = self.pieces[0]
            fields = _split(data)
            if fields is None and (masked := _mask(data)):
                fields, self._masked = _split(masked), True
            if fields is None:
                raise AuthctlError("bad_request", "the body is not a JSON object in plain UTF-8")
            self._fields = fields
        return self._fields

    def read_at(self, name: str, start: int, end: int, read: Callable[[Buffer], T]) -> T | None:
        """`read` the field `name` if it lies exactly here, and split the body around it.

        A long field is then gone over once, and not twice. None if the guess was wrong.
        """
        if self._fields is not None:
            return None
        view = memoryview(self.pieces[0])
        try:
            fields = _split(b"".join((view[:start], _PLACEHOLDER, view[end:])))
            if not fields or name not in fields or fields[name].whole() != _PLACEHOLDER:
                return None
            _check_depth(view[start:end])
            value = read(view[start:end])
        except (AuthctlError, *UNREADABLE):
            return None
        self._fields = fields | {name: Encoded([view[start:end]])}
        return value

    def raw(self, name: str) -> Buffer:
        """The field's JSON, which is empty if the field is missing or holds nothing."""
        if (value := self.fields.get(name)) is None:
            return b""
        data = value.whole()
        return b"" if len(data) < 6 and bytes(data) in _NOTHING else data

    def get(self, name: str) -> Any:
        """The value of a field that should be small, such as `model`. None if it is missing."""
        if (value := self.fields.get(name)) is None:
            return None
        try:
            if len(data := value.whole()) <= MAX_SMALL:
                return decode(data)
        except UNREADABLE:
            pass
        raise AuthctlError("bad_request", f"the body's {name} is too large or not valid JSON")

    def edited(self, changes: Mapping[str, object]) -> "JsonBody":
        """A body with these fields set to a value, to something `Encoded`, or to REMOVE."""
        if not changes:
            return self
        fields = dict(self.fields)
        for name, value in changes.items():
            if value is REMOVE:
                fields.pop(name, None)
            else:
                fields[name] = value if isinstance(value, Encoded) else Encoded([encode(value)])
        result = JsonBody(b"")
        result.pieces = _joined(fields)
        result._fields, result._masked = fields, self._masked
        if self._masked:
            data = b"".join(result.pieces)
            for escape, mask in _MASKS:
                data = data.replace(mask, escape)
            result.pieces = [data]
        return result


def json_object(data: bytes | bytearray) -> dict[str, Any]:
    """Return the object in a piece of a reply, or an empty one."""
    try:
        value = decode(data)
    except UNREADABLE:  # the standard parser is slower, but forgives more
        try:
            value = json.loads(data.decode(errors="replace").removeprefix("\ufeff"))
        except (ValueError, RecursionError):
            return {}
    if isinstance(value, list) and value:  # Google's errors on a streaming call
        value = value[0]
    return value if isinstance(value, dict) else {}


def _joined(fields: Mapping[str, Encoded]) -> list[Buffer]:
    """Large pieces stay views, and the small ones between them become one."""
    result: list[Buffer] = []
    small: list[Buffer] = [b"{"]
    for number, (name, value) in enumerate(fields.items()):
        small += (b"," if number else b"", encode(name), b":")
        for piece in value:
            if len(piece) > MAX_SMALL:
                result += (b"".join(small), piece)
                small = []
            else:
                small.append(piece)
    return [*result, b"".join([*small, b"}"])]


async def off_loop(size: int, job: Callable[[], T]) -> T:
    """Do `job` on a body of `size` bytes without holding up other tools.

    Large bodies take turns, since more threads would only multiply the memory in use.
    """
    if size <= LARGE:
        return job()
    if (limiter := _ONE_AT_A_TIME.get()) is None:
        _ONE_AT_A_TIME.set(limiter := trio.CapacityLimiter(1))
        # While a thread computes, the event loop waits this long after each of its system calls.
        sys.setswitchinterval(_SWITCH_SECONDS)
    return await trio.to_thread.run_sync(job, limiter=limiter)


def _split(data: Buffer) -> dict[str, Encoded] | None:
    seen: set[str] = set()

    def check(_: type, name: str) -> _Name:
        # With two of `model`, we might check one and the server obey the other.
        if (folded := name.casefold()) in seen:
            raise AuthctlError("bad_request", "the body has the same field twice")
        if len(seen) >= MAX_FIELDS or len(name) > MAX_SMALL:
            raise AuthctlError("bad_request", f"the body may have {MAX_FIELDS} short-named fields")
        seen.add(folded)
        return _Name(name)

    view = memoryview(data)
    view = view[3:] if bytes(view[:3]) == b"\xef\xbb\xbf" else view
    try:
        _check_depth(view)
        fields = decode(view, type=dict[_Name, msgspec.Raw], dec_hook=check)
    except RecursionError:
        raise AuthctlError("bad_request", "the body is nested too deeply") from None
    except (msgspec.DecodeError, ValueError):
        return None
    return {str(name): Encoded([memoryview(value)]) for name, value in fields.items()}


def _check_depth(view: memoryview) -> None:
    """Raise as a parser does before Python 3.14. Since then, it goes as deep as the stack lasts."""
    if sys.version_info >= (3, 14) and len(view) > MAX_DEPTH:
        if len(view) <= LARGE and sum(map(bytes(view).count, b"[{")) <= MAX_DEPTH:
            return  # it has too few brackets, which is quicker to tell
        steps = (_DEPTH_STEPS.get(found[1], 0) for found in _TO_BRACKET.finditer(view))
        if any(depth > MAX_DEPTH for depth in accumulate(steps)):
            raise RecursionError


def _mask(data: Buffer) -> bytes | None:
    """Hide the escapes of surrogates. None if there are none, or if that could not be undone."""
    masked = original = bytes(data)
    if any(mask in original for _, mask in _MASKS):
        return None
    for escape, mask in _MASKS:
        masked = masked.replace(escape, mask)
    return masked if len(masked) > len(original) else None
