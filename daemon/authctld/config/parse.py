"""From TOML text to a Config, or to an error that gives the line and the key."""

import bisect
import contextlib
import os
import re
import tomllib
from collections.abc import Mapping
from typing import Any

from authctl.errors import AuthctlError
from authctld.config import fields, schema
from authctld.config.fields import Check, Each, Table
from authctld.config.schema import Config, Profile

# The keys that each kind adds to a profile. `build` may check them against each other.
Kinds = Mapping[str, Table]
_Path = tuple[str, ...]

_VARIABLE = re.compile(r"(\$\$\{)|\$\{([A-Za-z_]\w*)(?::-([^}]*))?\}")
_MAX_TRIES = 8
_MAX_KEY_PARTS = 32  # tomllib's time and memory grow with the square of their number
_KEY_PART = r"""(?:[A-Za-z0-9_-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')"""
_LONG_KEY = re.compile(
    rf"(?m)(?:^|[\[{{,])[ \t]*+(?:{_KEY_PART}[ \t]*+\.[ \t]*+){{{_MAX_KEY_PARTS}}}"
)
# Pasted from web pages. TOML refuses them between its tokens.
_ODD_SPACE = re.compile(
    r"(?m)^[ \t\xa0]*(?:[\w.-]+[ \t\xa0]*=[ \t\xa0]*)?|(?<![ \t\xa0])[ \t\xa0]+$"
)


class _Wrong(Exception):
    def __init__(self, path: _Path, problem: str) -> None:
        self.path, self.problem = path, problem


class _Unset(_Wrong):
    def __init__(self, path: _Path, variable: str) -> None:
        super().__init__(path, f"uses ${{{variable}}}, which the daemon's environment lacks")
        self.variable = variable


def tidy(text: str) -> str:
    return _ODD_SPACE.sub(lambda run: run[0].replace("\xa0", " "), text) if "\xa0" in text else text


def parse(text: str, kinds: Kinds, environment: Mapping[str, str] = os.environ) -> Config:
    try:
        return _parse(tidy(text), kinds, environment)
    except RecursionError:
        raise AuthctlError("bad_config", "it is nested too deeply") from None


def _parse(text: str, kinds: Kinds, environment: Mapping[str, str]) -> Config:
    if found := _LONG_KEY.search(text):
        line = text.count("\n", 0, found.end()) + 1
        message = f"line {line} has a key of more than {_MAX_KEY_PARTS} dotted parts"
        raise AuthctlError("bad_config", message)
    try:
        data = tomllib.loads(text)
    except ValueError as error:
        reason = str(error) if isinstance(error, tomllib.TOMLDecodeError) else "unreadable"
        if re.search("= *[\u2018\u201c]", text):
            reason += "; use straight quotes"
        elif "\xa0" in text:
            reason += "; it holds a no-break space, so retype the spaces there"
        raise AuthctlError("bad_config", f"it is not valid TOML: {reason}") from None
    try:
        return _Reader(kinds, environment).config(data)
    except _Wrong as wrong:
        key = ".".join("<secret>" if "sk-ant-" in part else part for part in wrong.path)
        message, where = f"{key} {wrong.problem}", _line_of(text, wrong.path)
        bad = AuthctlError("bad_config", f"line {where}, {message}" if where else message)
        bad.cause = message  # for an edit that is refused, whose lines were never written
        raise bad from None


class _Reader:
    def __init__(self, kinds: Kinds, environment: Mapping[str, str]) -> None:
        self._kinds = kinds
        self._environment = environment

    def config(self, data: dict[str, Any]) -> Config:
        if data.get("version", schema.VERSION) != schema.VERSION:
            problem = f"must be {schema.VERSION}; for a newer one, upgrade authctl"
            raise _Wrong(("version",), problem)
        tables = _table(data.pop("profiles", {}), ("profiles",))
        top = self._read(data, Table(schema.TOP), ())
        tables |= {name: {} for name in schema.BUILT_IN if name not in tables}
        profiles = {name: self._profile(name, table) for name, table in tables.items()}
        _check_links(profiles)
        return Config(**top, profiles=profiles)

    def _profile(self, name: str, value: object) -> Profile:
        path = ("profiles", name)
        if _apply(fields.name, name, path) != name or name == schema.AUTO:
            raise _Wrong(path, "cannot be a profile's name")
        table = _table(value, path)
        if built_in := schema.BUILT_IN.get(name):
            choices = [built_in]
        else:
            choices = [kind for kind in self._kinds if kind != "env"]
        kind = _apply(fields.one_of(*choices), table.get("kind", built_in), (*path, "kind"))
        own = self._kinds[kind]
        for key in sorted(table.keys() - schema.PROFILE.keys() - own.fields.keys()):
            if owners := ", ".join(each for each in choices if key in self._kinds[each].fields):
                raise _Wrong((*path, key), f"is not a known key of kind {kind}, but of: {owners}")
        shape = Table({**schema.PROFILE, **own.fields}, required=own.required)
        try:
            values = self._read(table, shape, path)
        except _Unset as unset:
            # Only this profile suffers: a daemon that a client started has few variables.
            return Profile(name, kind, unset=unset.variable)
        options = {key: values.pop(key) for key in own.fields if key in values}
        options = _apply(lambda given: own.build(**given), options, path)
        others = (v for key, v in options.items() if own.fields.get(key) is fields.other_profile)
        values |= {"kind": kind, "reveal_is_set": "reveal" in values}
        return Profile(name, **values, options=options, depends_on=tuple(others))

    def _read(self, value: object, shape: Check | Table | Each, path: _Path) -> Any:
        if isinstance(shape, Each):
            return {
                _apply(shape.key, key, (*path, key)): self._read(item, shape.value, (*path, key))
                for key, item in _table(value, path).items()
            }
        if not isinstance(shape, Table):
            return _apply(shape, self._expand(value, path), path)
        table = _table(value, path)
        for key in table:
            if key not in shape.fields:
                raise _Wrong((*path, key), _unknown(key, shape))
        for key in shape.required:
            if key not in table:
                raise _Wrong(path, f"needs the key {key}")
        values = {key: self._read(v, shape.fields[key], (*path, key)) for key, v in table.items()}
        return _apply(lambda given: shape.build(**given), values, path)

    def _expand(self, value: object, path: _Path) -> object:
        def substitute(match: re.Match[str]) -> str:
            escaped, variable, default = match.groups()
            if escaped:
                return "${"
            if (found := self._environment.get(variable) or default) is None:
                raise _Unset(path, variable)
            return found

        if isinstance(value, list):
            return [self._expand(item, path) for item in value]
        return _VARIABLE.sub(substitute, value) if isinstance(value, str) else value


def _apply(check: Check, value: object, path: _Path) -> Any:
    try:
        return check(value)
    except ValueError as error:
        raise _Wrong(path, str(error)) from None


def _table(value: object, path: _Path) -> dict[str, Any]:
    if not isinstance(value, dict):
        raise _Wrong(path, "must be a table")
    return value


def _unknown(key: str, shape: Table) -> str:
    import difflib

    if key in schema.TOP:
        return "belongs at the top of the file, above the first [table]"
    # A variable's name, such as https_proxy, ends with its key but may look more like another.
    close = [known for known in shape.fields if key.lower().endswith(f"_{known}")]
    close = close or difflib.get_close_matches(key.lower(), shape.fields, n=1)
    hint = f" (did you mean {close[0]}?)" if close else f"; these are: {', '.join(shape.fields)}"
    return f"is not a known key{hint}"


def _check_links(profiles: Mapping[str, Profile]) -> None:
    for name, profile in profiles.items():
        for other in profile.fallback:
            if other not in profiles or other == name:
                problem = "itself" if other == name else f"{other}, which is not a profile yet"
                raise _Wrong(("profiles", name, "fallback"), f"names {problem}")
        chains = [[name]]
        for chain in chains:
            for other in profiles[chain[-1]].depends_on:
                key = next(k for k, v in profile.options.items() if v == [*chain, other][1])
                path = ("profiles", name, key)
                if other not in profiles:
                    raise _Wrong(path, f"leads to {other}, which is not a profile")
                if other in chain:
                    raise _Wrong(path, f"makes a loop: {' -> '.join([*chain, other])}")
                chains.append([*chain, other])


def _line_of(text: str, path: _Path) -> int | None:
    """The line that sets `path`: the last that names it while the lines above do not set it."""
    data, lines = tomllib.loads(text), text.split("\n")
    while path and value_at(data, path) is None:
        path = path[:-1]
    naming = [index for index, line in enumerate(lines) if path and path[-1] in line]

    def is_set_above(index: int) -> bool:
        # A cut inside a value of several lines is no TOML, so try a few earlier ones.
        for cut in range(index, max(index - _MAX_TRIES, -1), -1):
            with contextlib.suppress(tomllib.TOMLDecodeError):
                return value_at(tomllib.loads("\n".join(lines[:cut])), path) is not None
        return True

    position = bisect.bisect_left(naming, True, key=is_set_above)
    return naming[position - 1] + 1 if position else None


def value_at(value: Any, path: _Path) -> Any:
    for key in path:
        value = value.get(key) if isinstance(value, dict) else None
    return value
