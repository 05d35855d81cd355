"""Checks for single config values. Each raises a ValueError that does not repeat the value."""

import math
import os
import re
from collections.abc import Callable, Mapping
from dataclasses import MISSING, dataclass, fields
from typing import Any

from authctl.common.network import Proxy
from authctl.common.text import span_seconds
from authctld.base.secret import Secret

Check = Callable[[Any], Any]
Fields = Mapping[str, "Check | Table | Each"]


@dataclass(frozen=True)
class Table:
    """A table with known keys, whose values are passed to `build`."""

    fields: Fields
    build: Callable[..., Any] = dict
    required: tuple[str, ...] = ()

    @classmethod
    def of(cls, section: type) -> "Table":
        """Return the table of a dataclass. Its keys are the `Annotated[type, check]` fields."""
        keys: list[Any] = [each for each in fields(section) if hasattr(each.type, "__metadata__")]
        required = (key.name for key in keys if key.default is key.default_factory is MISSING)
        return cls({key.name: key.type.__metadata__[0] for key in keys}, section, tuple(required))


@dataclass(frozen=True)
class Each:
    """A table whose keys the user chooses."""

    value: "Check | Table | Each"
    key: Check = str


class SecretFile(str):
    """The path of a file that may hold a credential. The sandbox hides it."""


class ClaudeFolder(str):
    """The path of Claude Code's folder. The sandbox hides the login in it."""


class ProgramWord(str):
    """A program that the daemon runs, or what it is given. The sandbox makes it read-only."""


_NAME = re.compile(r"[A-Za-z0-9][A-Za-z0-9._-]{0,63}")
# Set by the HTTP layer; a profile that overrode them could split or reroute a request.
_FRAMING = ("host", "content-length", "transfer-encoding", "connection", "upgrade", "te")


def text(value: object) -> str:
    if not isinstance(value, str) or not value.strip() or not value.strip().isprintable():
        raise ValueError("must be one line of text, in quotes")
    return value.strip()


def secret(value: object) -> Secret:
    if not isinstance(value, str):
        raise ValueError("must be text, in quotes")
    if re.fullmatch(r"\$\w+", value.strip()):
        raise ValueError("names a variable, which needs braces, as in ${VAR}")
    return Secret(value)


def flag(value: object) -> bool:
    if not isinstance(value, bool):
        raise ValueError("must be true or false, without quotes")
    return value


def amount(value: object) -> float:
    if isinstance(value, bool) or not isinstance(value, int | float) or not 0 <= value < 1e15:
        raise ValueError("must be a number that is not negative, without quotes")
    return float(value)


def positive(value: object) -> float:
    if not isinstance(value, int | float) or not 0 < value < math.inf:
        raise ValueError("must be a number above 0, without quotes")
    return amount(value)


def percent(value: object) -> float:
    if not isinstance(value, int | float) or not 0 < value <= 100:
        raise ValueError("must be a percentage above 0 and up to 100, such as 80, without quotes")
    return amount(value)


def port(value: object) -> int:
    if isinstance(value, str) and re.fullmatch(r"[0-9]{1,5}", value.strip()):
        value = int(value)  # as ${PORT} gives it
    if isinstance(value, bool) or not isinstance(value, int) or not 0 < value < 65536:
        raise ValueError("must be a port number from 1 to 65535")
    return value


def name(value: object) -> str:
    if not isinstance(value, str) or not _NAME.fullmatch(value.strip()):
        raise ValueError("must be 1 to 64 letters, digits, '.', '_' or '-', from a letter or digit")
    if value.strip().startswith("sk-ant-"):
        raise ValueError("looks like a secret, not a name")
    return value.strip()


def other_profile(value: object) -> str:
    """The name of a profile that this one depends on."""
    return name(value)


def names(value: object) -> tuple[str, ...]:
    if not isinstance(value, list):
        raise ValueError('must be a list such as ["backup"]')
    return tuple(name(item) for item in value)


def command(value: object) -> tuple[str, ...]:
    words = value if isinstance(value, list) else []
    if not words or not words[0] or not all(isinstance(w, str) and "\0" not in w for w in words):
        raise ValueError('must be a list such as ["program", "argument"]; no shell is used')
    return tuple(map(ProgramWord, (os.path.expanduser(words[0]), *words[1:])))


def program_variable(value: object) -> str:
    return ProgramWord(text(value))


def path(value: object) -> str:
    full = os.path.expanduser(value) if isinstance(value, str) and "\0" not in value else ""
    if not os.path.isabs(full):
        raise ValueError("must be a path that starts with / or ~")
    return full


def secret_file(value: object) -> str:
    return SecretFile(path(value))


def claude_folder(value: object) -> str:
    return ClaudeFolder(path(value))


def vault_path(value: object) -> str:
    parts = text(value).strip("/").split("/")
    if not all(re.fullmatch(r"[A-Za-z0-9_@-][A-Za-z0-9._@-]*", part) for part in parts):
        raise ValueError('must be a path in the vault, such as "authctl/ada"')
    return "/".join(parts)


def folder(value: object) -> str:
    return os.path.realpath(path(value))


def header_name(value: object) -> str:
    lower = text(value).lower()
    if not re.fullmatch(r"[a-z0-9!#$%&'*+.^_`|~-]+", lower) or lower in _FRAMING:
        raise ValueError("is not a header that a profile can set")
    return lower


def header_value(value: object) -> str:
    if not isinstance(value, str) or re.search(r"[^ -~]", value.strip()):
        raise ValueError("must be one line of ASCII text, in quotes")
    return value.strip()


def one_of(*choices: str) -> Check:
    def check(value: object) -> str:
        if not isinstance(value, str) or value.strip().lower() not in choices:
            raise ValueError(f"must be one of: {', '.join(choices)}")
        return value.strip().lower()

    return check


def one_or_more(check: Check) -> Check:
    return lambda value: tuple(map(check, value if isinstance(value, list) else [value]))


def variable(value: object) -> str:
    if not re.fullmatch(r"[A-Za-z_][A-Za-z0-9_]*", text(value)):
        raise ValueError("must be the name of an environment variable")
    return text(value)


def span(value: object) -> float:
    return span_seconds(value if isinstance(value, str) else "")


period = one_of("total", "day", "month")


def retention(value: object) -> str:
    choice: str = one_of("none", "short", "long", "5m", "1h")(value)
    return {"5m": "short", "1h": "long"}.get(choice, choice)


def proxy_url(value: object) -> str:
    return Proxy.parse(text(value)).url
