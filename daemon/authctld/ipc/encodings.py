"""The socket's two encodings, msgpack frames and JSON lines, under one set of limits."""

import json
from collections.abc import Callable
from typing import Any, NamedTuple

from authctl.common import wire
from authctl.errors import AuthctlError

MAX_DEPTH = 100  # each parser has a limit of its own, and they differ
_NESTING = {dict, list}


class Encoding(NamedTuple):
    split: Callable[[bytearray], dict[str, Any] | None]
    encode: Callable[[dict[str, Any]], bytes]

    def take(self, buffer: bytearray) -> dict[str, Any] | None:
        """Remove the first request from `buffer` and decode it. None until a whole one is there."""
        message = self.split(buffer)
        values: Any = message.values() if message else ()  # all those at one depth
        for _ in range(MAX_DEPTH):
            if _NESTING.isdisjoint(map(type, values)):
                return message
            nests = (each for each in values if type(each) in _NESTING)
            values = [x for each in nests for x in (each.values() if type(each) is dict else each)]
        raise AuthctlError("bad_frame", f"a request may be nested at most {MAX_DEPTH} deep")


def _take_line(buffer: bytearray) -> dict[str, Any] | None:
    _drop_blank_lines(buffer)
    end = buffer.find(b"\n")
    wire.check_size(len(buffer) if end < 0 else end)
    if end < 0:
        return None
    line = buffer[:end]
    del buffer[: end + 1]
    _drop_blank_lines(buffer)
    try:
        text = line.decode(errors="surrogateescape")  # folder names need not be UTF-8
        message = json.loads(text, parse_int=_integer)
        json.dumps(message, ensure_ascii=False).encode(errors="surrogateescape")
    except (ValueError, RecursionError):  # also for half a surrogate pair, which is no text
        message = None
    if not isinstance(message, dict):
        raise AuthctlError("bad_frame", "a line must hold one JSON object")
    return message


def _drop_blank_lines(buffer: bytearray) -> None:
    if buffer[:1].isspace():
        buffer[:] = buffer.lstrip()


def _integer(digits: str) -> int | float:
    """Read an integer, or a float if it is too large for msgpack."""
    number = float(digits)
    return int(digits) if abs(number) <= 2**63 else number


def _encode_line(message: dict[str, Any]) -> bytes:
    line = json.dumps(message, separators=(",", ":")).encode()
    wire.check_size(len(line))
    return line + b"\n"


MSGPACK, JSON = Encoding(wire.take, wire.encode), Encoding(_take_line, _encode_line)


def encoding_of(start: bytes) -> Encoding:
    """Return the encoding of a connection that begins so. A msgpack frame begins with 0."""
    return JSON if start[:1] == b"{" or start[:1].isspace() else MSGPACK
