"""Text as people really save and paste it, and text that is safe to show."""

import io
import json
import re
from typing import Any

from authctl.errors import AuthctlError

MAX_SECRET = 16 * 1024

# A terminal's paste brackets, colours and arrow keys, and characters without width.
_INVISIBLE = re.compile(
    r"\x1b\[[0-?]*[@-~]|\x1bO[A-Z]|[\u200b-\u200f\u202a-\u202e\u2060\u2066-\u2069\ufeff\u00ad]"
)
_QUOTES = "\"'`\u2018\u2019\u201c\u201d"
_LABEL = re.compile(
    r"(?:export\s+)?[A-Z][A-Z_]*_(?:KEY|TOKEN)\s*=\s*|(?i:x-api-key:\s*|(?:authorization:\s*)?bearer\s+)"
)
_UNITS = {"s": 1, "m": 60, "h": 3600, "d": 86400, "w": 7 * 86400}
_SPAN = r"(\d{1,9}(?:\.\d+)?) *(s(?:ec(?:ond)?s?)?|m(?:in(?:ute)?s?)?|h(?:rs?|ours?)?|d(?:ays?)?|w(?:eeks?)?) *"  # noqa: E501


def decode(data: bytes) -> str:
    """Return UTF-8 bytes as text, with LF line ends and no byte-order mark."""
    try:
        return io.TextIOWrapper(io.BytesIO(data), encoding="utf-8-sig").read()
    except UnicodeDecodeError as error:
        line = len(error.object[: error.end].splitlines())
        raise AuthctlError("bad_input", f"line {line} is not UTF-8; save it as UTF-8") from None


def parse_object(text: str | bytes) -> dict[str, Any]:
    """Parse a JSON object. An error gives the place, and never the content."""
    try:
        value = json.loads(text)
    except json.JSONDecodeError as error:
        problem = f"it is not valid JSON ({error})" if text.strip() else "it is empty"
        raise AuthctlError("bad_input", problem) from None
    except (ValueError, RecursionError):
        raise AuthctlError("bad_input", "it is not valid JSON") from None
    if not isinstance(value, dict):
        raise AuthctlError("bad_input", "it is not a JSON object")
    return value


def visible(text: str) -> str:
    """`text` without what a person cannot see in it."""
    return _INVISIBLE.sub("", text)


def clean_secret(pasted: str) -> str:
    """A key or token, without what terminals, editors and web pages put around it."""
    if len(pasted) > MAX_SECRET:
        raise _bad(f"is longer than {MAX_SECRET} characters")
    text = _unquoted(visible(pasted))
    if re.match(r'\{\s*"', text):
        raise _bad("is JSON, where one key or token is expected")
    if label := _LABEL.match(text):
        text = _unquoted(text[label.end() :])
    if text.startswith("sk-ant-"):  # copied out of JSON or code; a gateway's key may end so
        text = _unquoted(text.rstrip(",;"))
    pieces = text.split()
    if text.startswith("sk-ant-") and text.count("sk-ant-") > 1:
        raise _bad("holds more than one key, or was pasted twice")
    # A terminal wraps a long token, and copying keeps the breaks.
    wrapped = len(pieces) == len([line for line in text.splitlines() if line.strip()])
    if wrapped and text.startswith("sk-ant-") and re.fullmatch(r"[\w\s-]+", text):
        text = "".join(pieces)
    if not text:
        raise _bad("is empty")
    if "\u2026" in text or "..." in text:
        raise _bad("has been shortened with an ellipsis")
    if re.search(r"\*{4}|\u2022{4}", text):
        raise _bad("has been masked with stars or dots")
    if odd := re.search(r"[^!-~]", text):
        raise _bad(f"has {_character(odd[0])} at position {odd.start() + 1}")
    return text


def _unquoted(text: str) -> str:
    return text.strip().strip(_QUOTES).strip()


def _character(character: str) -> str:
    if character.isspace():
        return "a line break" if character in "\r\n" else "white space"
    if "\u2010" <= character <= "\u2015":
        return "a typographic dash in place of a hyphen"
    return f"the character U+{ord(character):04X}"


def _bad(problem: str) -> AuthctlError:
    return AuthctlError("bad_input", f"the secret {problem}. Copy it again, whole and alone")


def span_seconds(text: str) -> float:
    text = text.strip().lower()
    spans = re.findall(_SPAN, text) if len(text) < 64 and re.fullmatch(f"({_SPAN})+", text) else []
    if not (total := sum(float(count) * _UNITS[unit[0]] for count, unit in spans)):
        raise ValueError("must be a time from now, such as 30m, 8h or 7d")
    return total


def printable(text: str) -> str:
    """`text` with control characters spelled out, so that it cannot drive a terminal."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)
