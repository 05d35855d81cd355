"""Recognise the files that hold secrets, and take the secrets out of a settings file."""

import contextlib
import json
import os
import re
from collections.abc import Iterator
from typing import Any

from authctl.common.files import read
from authctl.common.shell import GRANT_PREFIX

NAMES = frozenset(
    (
        *(".dev.vars", ".flaskenv", "secrets.toml", ".secrets.toml", ".netrc", ".pypirc", ".npmrc"),
        *(".git-credentials", ".aws", ".azure", ".gnupg", ".ssh", ".password-store"),
        *(".vault-token", ".credentials.json", ".claude.json"),
        "application_default_credentials.json",
    )
)
_STARTS, _ENDS = (".env", "gha-creds-"), (".env", ".authctl")
# What editors add to a file's name, for its backup or while they save it.
_DRAFTS = ("~", "#", ".swp", ".swo", ".bak", ".orig", ".tmp", "___jb_tmp___", "___jb_old___")
_SECRET_IF_KEYED = (".example", ".sample", ".template", ".dist", ".npmrc")
_NOTE = b"# authctl hides this file from the sandbox. `authctl run --allow-read` shows it.\n"

_KEY = (
    rf"(?i)(?:sk-ant-|{GRANT_PREFIX}|(?:_authToken|_auth|_password) *= *"
    r"|(?:anthropic|claude|aws|azure|vault)[\w-]*(?:key|token|secret|bedrock)[\"' ]*[=:][\"' ]*)"
    r"([\w+/.=-]{8,})"
)
# Compiling `_KEY` takes 2 ms, and most files have none of these.
_KEY_HINTS = ("sk-ant-", "authctl", "_auth", "_password", "anthropic", "claude", "aws", "azure")
_EXAMPLE = r"(?i)your|xxx|\.\.\.|example|change|replace|here"
_RANDOM = 24  # different characters. A real key can hold those words by chance

_NAME_HINTS = ("token", "secret", "pass", "credential", "key", "auth", "cookie", "header")
_TOKENS = ("sk-", "ghp_", "gho_", "ghu_", "ghs_", "github_pat_", "glpat-", "xoxb-", "xoxp-")
_TOKEN_HINTS = (*_TOKENS, GRANT_PREFIX, "bearer ")
_SECRET_NAME = (
    r"(?i)token|secret|pass(?:word|wd|phrase|$)|credential|(?:api|[-_])key|^key$|(?:\b|_)auth\b"
    r"|authorization|cookie|extraheader|custom_headers"
)
_NO_SECRET = r"(?i)\d{0,9}|true|false|(bearer )?\$\{?\w+\}?|"  # a number, a switch or a variable
_IN_TEXT = (
    r"(?i)(?<=://)[^\s/\"'@:]*:[^\s/\"']*@|(?:(?<=https://)|(?<=http://))[^\s/\"']+@"
    r"|(?<=[?&])[\w-]*(?:token|key|secret|password)=[^\s&\"']+|(?<=bearer )[\w+/.=~-]{8,}"
    rf"|(?<![\w/-])(?:{'|'.join(_TOKENS)}|{GRANT_PREFIX})[\w-]{{12,}}"
)
_ASSIGNMENT = r"""(?P<name>[\w.-]+)["']?\s*[=:]\s*(?P<value>"[^"]*"|'[^']*'|[^\r\n]*)"""


def has_secret_name(name: str) -> bool:
    if name in NAMES or name.startswith(_STARTS) or name.endswith(_ENDS):
        return True
    if not name.endswith(_DRAFTS):
        return False
    stem = name.removesuffix(next(filter(name.endswith, _DRAFTS))).removeprefix("#")
    return has_secret_name(stem) or stem.removeprefix(".") in NAMES  # vim adds a dot


def is_secret(path: str) -> bool:
    """Whether a file that exists is hidden for its name."""
    if not has_secret_name(os.path.basename(path)):
        return False
    if path.endswith(_SECRET_IF_KEYED):
        return holds_key(path)
    return not os.path.exists(f"{path}/pyvenv.cfg")  # some virtual environments are named `.env`


def holds_key(path: str) -> bool:
    return has_key(read(path))


def has_key(text: str) -> bool:
    text = text.replace("\0", "")  # UTF-16
    is_likely = any(map(text.lower().__contains__, (*_KEY_HINTS, "vault")))
    values = re.findall(_KEY, text) if is_likely else []
    return any(len(set(value)) > _RANDOM or not re.search(_EXAMPLE, value) for value in values)


def keyless(content: bytes | None) -> bytes | None:
    return None if content is None or has_key(os.fsdecode(content)) else content


def needs_scrubbing(path: str) -> bool:
    return shown(path, content := os.fsencode(read(path))) != content


def shown(path: str, content: bytes) -> bytes:
    """Return a settings file as the tool may see it. A script is changed only if it has a key."""
    is_data = path.endswith((".json", "/config", "/config.worktree", "/.npmrc"))
    return scrubbed(content) if is_data or has_key(os.fsdecode(content)) else content


def stand_in(path: str, tracked: bytes | None = None) -> bytes:
    """Return what the tool reads in place of a hidden file. `tracked` is git's version of it."""
    name = os.path.basename(path)
    note = _NOTE if name.startswith(".env") or name.endswith(".env") else b""
    if tracked is not None:  # git sees from the size that it is edited, and will not merge over it
        return tracked + b"\n" + note
    return scrubbed(os.fsencode(read(path))) if name in (".npmrc", "config", ".mcp.json") else note


def is_secret_setting(name: str, value: str) -> bool:
    is_likely = any(map(name.lower().__contains__, _NAME_HINTS))
    return bool(is_likely and re.search(_SECRET_NAME, name) and not re.fullmatch(_NO_SECRET, value))


def scrubbed_text(text: str) -> str:
    """Remove passwords from addresses, and tokens that can be told by their form."""
    lower = text.lower()  # compiling the pattern takes longer than reading most files
    is_likely = any(map(lower.__contains__, _TOKEN_HINTS))
    is_likely |= "://" in lower and ("@" in lower or "?" in lower)
    return re.sub(_IN_TEXT, "", text) if is_likely else text


def scrubbed(content: bytes) -> bytes:
    """Return a settings file without its secrets, or nothing if a key would remain."""
    if (data := as_json(content)) is not None:
        clean = scrubbed_json(data)
        content = content if clean == data else to_json(clean)
    else:
        content = b"".join(clean for clean, _ in _lines(content))
    return b"" if has_key(os.fsdecode(content)) else content


def restored(changed: bytes, original: bytes) -> bytes:
    """Put the secrets of `original` back into an edit of its scrubbed form."""
    old, new = as_json(original), as_json(changed)
    if old is not None and new is not None:
        return to_json(merged(scrubbed_json(old), old, new))
    # Only whole lines, so that a password cannot be moved to another address.
    left_out = {clean: line for clean, line in _lines(original) if clean != line}
    return b"".join(left_out.get(line, line) for line in changed.splitlines(keepends=True))


def scrubbed_json(data: Any, name: str = "") -> Any:
    if isinstance(data, dict):
        return {
            key: scrubbed_json(value, key)
            for key, value in data.items()
            if not isinstance(value, str)
            or not is_secret_setting("authorization" if name == "headers" else key, value)
        }
    if isinstance(data, list):
        flags = ("", *(word if str(word).startswith("-") else "" for word in data))
        return [scrubbed_json(*pair) for pair in zip(data, flags, strict=False)]
    if not isinstance(data, str):
        return data
    if name.startswith("-") and "=" not in name and is_secret_setting(name, data):
        return ""  # the word after --token
    given = re.fullmatch(r"([\w-]+)=(.*)", data)
    return f"{given[1]}=" if given and is_secret_setting(*given.groups()) else scrubbed_text(data)


def merged(base: Any, theirs: Any, ours: Any) -> Any:
    """Apply to the JSON value `ours` what changed from `base` to `theirs`."""
    if not (isinstance(theirs, dict) and isinstance(ours, dict)):
        return ours if base == theirs else theirs
    base = base if isinstance(base, dict) else {}
    result = {key: value for key, value in ours.items() if key in theirs or key not in base}
    for key, value in theirs.items():
        if key not in base or base[key] != value:
            result[key] = merged(base.get(key), value, ours[key]) if key in ours else value
    return result


def as_json(content: bytes) -> dict[str, Any] | None:
    with contextlib.suppress(ValueError, RecursionError):
        if isinstance(data := json.loads(content), dict):
            return data
    return None


def to_json(data: Any) -> bytes:
    return json.dumps(data, indent=2).encode() + b"\n"


def _lines(content: bytes) -> Iterator[tuple[bytes, bytes]]:
    """Yield each line without its secrets, and as it is."""
    for line in content.splitlines(keepends=True):
        text = scrubbed_text(os.fsdecode(line))
        if any(map(text.lower().__contains__, _NAME_HINTS)):
            # In .npmrc, the registry's address comes before the name.
            found = re.search(_ASSIGNMENT, re.sub(r"^\s*//\S+?:(?=_)", _blanked, text))
            if found and is_secret_setting(found["name"], found["value"].strip("\"' ")):
                quotes = found["value"][:1] * 2 if found["value"][:1] in "\"'" else ""
                text = text[: found.start("value")] + quotes + text[found.end("value") :]
        yield os.fsencode(text), line


def _blanked(found: re.Match[str]) -> str:
    return " " * len(found[0])
