"""Change keys in TOML text, keeping its comments and layout."""

import contextlib
import re
import tomllib
from collections.abc import Callable, Mapping
from typing import Any

import tomlkit
import tomlkit.exceptions
import tomlkit.items

from authctl.errors import AuthctlError
from authctld.config import schema

# A path of keys to its new value. None deletes.
Changes = Mapping[tuple[str, ...], Any]

_COMMENTED_HEADER = re.compile(r"(?m)^((?:[ \t]*#.*\n)+)([ \t]*\[.*)")


class Renamed(dict[str, Any]):
    """A new profile's table, which takes the place and the comments of the profile `old`."""

    def __init__(self, table: Mapping[str, Any], old: str) -> None:
        super().__init__(table)
        key = re.escape(old)
        spellings = f"\"{key}\"|'{key}'" + ("" if "." in old else f"|{key}")
        self.header = re.compile(rf"(?m)^([ \t]*\[ *profiles *\. *)(?:{spellings})(?= *[.\]])")


def edited(text: str, changes: Changes) -> str:
    if not text.strip():
        changes = {("version",): schema.VERSION, **changes}
    meant = tomllib.loads(text)
    _apply(meant, changes, lambda parent, value: value)
    for path, value in changes.items():
        if isinstance(value, Renamed):
            text = value.header.sub(rf"\g<1>{tomlkit.key(path[-1]).as_string()}", text)
    # Among dotted keys, tomlkit opens a new [table] where it swallows the lines that follow.
    for style in (_as_table, _inline):
        with contextlib.suppress(tomlkit.exceptions.TOMLKitError, ValueError):
            document = tomlkit.parse(text)
            _apply(document, changes, style)
            result = _with_comments(text, tomlkit.dumps(document))
            if _pruned(tomllib.loads(result)) == _pruned(meant):
                return result
    message = "that change would disturb other keys of the config; make it in an editor"
    raise AuthctlError("bad_config", message)


def _apply(document: Any, changes: Changes, style: Callable[[Any, Any], Any]) -> None:
    """`style` takes a table and a new value for it, and gives what to put there."""
    for (*parents, key), value in changes.items():
        table = document
        for parent in parents:
            if parent not in table:
                if value is None:
                    break
                table[parent] = style(table, {})
            table = table[parent]
        else:
            if value is None:
                table.pop(key, None)
            elif table.get(key) != _literal(value):
                table[key] = style(table, _literal(value))


def _as_table(parent: Any, value: Any) -> Any:
    return _inline(parent, value) if isinstance(parent, tomlkit.items.InlineTable) else value


def _inline(parent: Any, value: Any) -> Any:
    if not isinstance(value, dict):
        return value
    table = tomlkit.inline_table()
    table.update({key: _inline(table, item) for key, item in value.items()})
    return table


def _literal(value: Any) -> Any:
    """Text from a command is not expanded when the file is read. A whole table is taken as TOML."""
    if isinstance(value, list | tuple):
        return [_literal(item) for item in value]
    return value.replace("${", "$${") if isinstance(value, str) else value


def _with_comments(old: str, new: str) -> str:
    """Put each header's comment back above it. To tomlkit, that comment ends the table before."""
    for comment, header in _COMMENTED_HEADER.findall(old):
        if comment + header not in new and header in new.split("\n"):
            if new.count(comment) == old.count(comment):  # a new key came between them
                new = re.sub(rf"(?m)^{re.escape(comment)}(?![ \t]*\[)", "", new, count=1)
            lines = new.split("\n")
            lines[lines.index(header)] = comment + header
            new = "\n".join(lines)
    return new


def _pruned(value: Any) -> Any:
    """Without empty tables: one that was never spelled out goes with its last key."""
    if not isinstance(value, dict):
        return value
    return {key: rest for key, item in value.items() if (rest := _pruned(item)) != {}}
