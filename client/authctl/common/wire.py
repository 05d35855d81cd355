"""Frames on the socket: a 4-byte big-endian length, then a msgpack map."""

from __future__ import annotations

import msgpack

from authctl.errors import AuthctlError

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

VERSION = 1
MAX_FRAME = 256 * 1024
_PREFIX = 4


def encode(message: dict[str, Any]) -> bytes:
    try:
        body: bytes = msgpack.packb(message, unicode_errors="surrogateescape")
    except OverflowError:
        raise AuthctlError("bad_input", "a number is too large") from None
    except UnicodeError:  # a JSON file can spell half a surrogate pair
        raise AuthctlError("bad_input", "a value is not Unicode text") from None
    check_size(len(body))
    return len(body).to_bytes(_PREFIX, "big") + body


def take(buffer: bytearray) -> dict[str, Any] | None:
    """Remove the first frame from `buffer` and decode it. None until a whole one is there."""
    if len(buffer) < _PREFIX:
        return None
    size = int.from_bytes(buffer[:_PREFIX], "big")
    check_size(size)
    end = _PREFIX + size
    if len(buffer) < end:
        return None
    body = buffer[_PREFIX:end]
    del buffer[:end]
    try:
        # Folder names need not be UTF-8.
        message = msgpack.unpackb(body, unicode_errors="surrogateescape")
    except (ValueError, TypeError, OverflowError, msgpack.UnpackException):
        message = None
    if not isinstance(message, dict):
        raise AuthctlError("bad_frame", "a frame must hold one msgpack map with text keys")
    return message


def check_size(size: int) -> None:
    if size > MAX_FRAME:
        raise AuthctlError("too_large", f"a message holds at most {MAX_FRAME} bytes")
