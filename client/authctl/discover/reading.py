"""Read a small text file that may hold a secret. No error repeats the content."""

import re
from pathlib import Path

from authctl.common.text import decode, visible
from authctl.errors import AuthctlError

MAX_FILE = 128 * 1024
_COMMENT_OR_FENCE = re.compile(r"(?m)^[^\S\n]*(#|//|```[a-z]*$).*")
# A string, which stays. Then what editors allow in JSON: a comment, and a comma before a bracket.
_LAX_JSON = [
    re.compile(rf'("(?:\\.|[^"\\])*+"?)|{extra}')
    for extra in (r"//.*|/\*(?s:.*?)(?:\*/|\Z)", r",(?=\s*[]}])")
]


def read_head(path: Path) -> bytes:
    """Read one byte more than `text_of` accepts. A pipe works too, as from `<(pass show key)`."""
    try:
        with open(path, "rb") as file:
            return file.read(MAX_FILE + 1)
    except OSError as error:
        raise AuthctlError("unreadable", f"it cannot be read ({error.strerror})") from None


def text_of(data: bytes) -> str:
    """Decode a file and blank its comments. The lines keep their numbers."""
    if len(data) > MAX_FILE:
        raise AuthctlError("too_large", f"it is larger than {MAX_FILE // 1024} KiB")
    if b"\0" in data or data.startswith(b"{\\rtf"):
        raise AuthctlError("bad_input", "it is not plain text; save it as UTF-8")
    text = _COMMENT_OR_FENCE.sub("", visible(decode(data)).replace("\xa0", " "))
    for pattern in _LAX_JSON if text.lstrip().startswith(("{", "/*")) else ():
        text = pattern.sub(lambda found: found[1] or "\n" * found[0].count("\n"), text)
    return text
