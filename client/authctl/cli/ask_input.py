"""The prompt, the images and the tool definitions, read from where the user put them."""

import base64
import json
import os
import re
import select
import sys
from collections.abc import Sequence

from authctl.cli.command import UsageError
from authctl.cli.terminal import say
from authctl.common.text import decode
from authctl.errors import AuthctlError
from authctl.run.api import Json

MAX_BYTES = 32 * 1024 * 1024  # of a whole request, at the API
_QUIET = 3.0  # seconds of an empty pipe before we say what we wait for
_IMAGES = {
    rb"\x89PNG\r\n\x1a\n": "image/png",
    rb"\xff\xd8\xff": "image/jpeg",
    rb"GIF8[79]a": "image/gif",
    rb"RIFF....WEBP": "image/webp",
}


def prompt(words: Sequence[str]) -> str:
    """What is piped in comes first, and the arguments ask about it."""
    typed = "" if list(words) == ["-"] else argument(" ".join(words), "the prompt")
    piped = ""
    if sys.stdin and not (typed and sys.stdin.isatty()):
        if sys.stdin.isatty():
            say("Type the prompt, then press Ctrl-D.")
        elif typed and not select.select([sys.stdin], [], [], _QUIET)[0]:
            say("authctl: waiting for stdin to end. To send only the arguments, add </dev/null")
        piped = _text(None)
    if not (parts := [part.rstrip("\n") for part in (piped, typed) if part.strip()]):
        raise UsageError("the prompt is empty; give it as arguments or on stdin")
    return "\n\n".join(parts)


def argument(text: str, what: str) -> str:
    try:
        return os.fsencode(text).decode()
    except UnicodeError:
        raise AuthctlError("bad_input", f"{what} is not UTF-8") from None


def image(source: str) -> Json:
    """The type comes from the bytes, since the API refuses a wrong one."""
    if source.startswith(("https://", "http://")):
        return {"type": "image", "source": {"type": "url", "url": argument(source, "the URL")}}
    data = _read(source)
    for start, media_type in _IMAGES.items():
        if re.match(start, data, re.DOTALL):
            fields = {"media_type": media_type, "data": base64.b64encode(data).decode()}
            return {"type": "image", "source": {"type": "base64", **fields}}
    raise AuthctlError("bad_input", f"{source} is not a PNG, JPEG, GIF or WebP image")


def tools(path: str) -> list[Json]:
    """One definition, a list of them, or an object with that list as `tools`."""
    try:
        found = json.loads(_text(path))
    except (ValueError, RecursionError) as error:
        raise AuthctlError("bad_input", f"{path} is not JSON: {error}") from None
    if isinstance(found, dict):
        found = found.get("tools", [found])
    if not isinstance(found, list) or not all(map(_is_tool, found)):
        shape = '[{"name": "...", "description": "...", "input_schema": {...}}]'
        raise AuthctlError("bad_input", f"{path} must hold tool definitions: {shape}")
    return found


def _is_tool(tool: object) -> bool:
    """The API's own tools have a type in place of a schema."""
    if not isinstance(tool, dict) or tool.get("type") == "function":
        return False
    return "type" in tool or {"name", "input_schema"} <= tool.keys()


def _read(path: str | None) -> bytes:
    """Return a file's content, or for None, stdin's."""
    try:
        with sys.stdin.buffer if path is None else open(path, "rb") as file:
            data = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise AuthctlError(
            "bad_input", f"cannot read {path or 'stdin'} ({error.strerror})"
        ) from None
    if len(data) > MAX_BYTES:
        message = f"{path or 'stdin'} is over the API's limit of {MAX_BYTES >> 20} MB"
        raise AuthctlError("too_large", message)
    return data


def _text(path: str | None) -> str:
    data = _read(path)
    try:
        return decode(data)
    except AuthctlError as error:
        raise error.about(path or "stdin") from None
