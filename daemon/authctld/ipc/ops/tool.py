"""The operations that give `run` a tool's settings, and save them."""

import os
import re
import shutil
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from authctl.common import worktrees
from authctl.common.messages import tools as messages
from authctl.common.messages.grants import ToolDefaults
from authctl.common.variables import Candidate, in_variables
from authctld.base.claude_code import find_claude
from authctld.config import fields
from authctld.config.schema import Config
from authctld.ipc.operations import handles
from authctld.ipc.request import Request


@handles(messages.tool_settings)
async def settings(
    request: Request, *, names: list[str], folder: str | None = None
) -> messages.ToolSettings:
    problem, config = request.parts.config.problem, request.parts.config.current
    files, named = set[str](), set[str]()
    if config.vault:
        files.add(os.path.expanduser("~/.vault-token"))
    for value in _values(config):
        if isinstance(value, fields.SecretFile):
            files.add(str(value))
        elif isinstance(value, fields.ClaudeFolder):
            files.add(f"{value}/.credentials.json")
        elif isinstance(value, fields.ProgramWord):
            named.update(_paths_in(value))
    for found in in_variables(os.environ, ""):  # the `env` profile's
        if isinstance(found, Candidate):
            named.update(*map(_paths_in, found.settings.get("identity_command") or ()))
    command_files = set(filter(os.path.isfile, named))
    trusted = filter(None, (*(named - command_files), config.network.ca_file, find_claude()))
    return {
        "defaults": _defaults(config, names, folder),
        "config_problem": str(problem) if problem else None,
        "profile_files": sorted(files),
        "command_files": sorted(command_files),
        "trusted_paths": [*sorted(trusted), *os.get_exec_path()],
        "program_folders": os.get_exec_path(),
    }


@handles(messages.tool_remember, "change")
async def remember(
    request: Request, *, tool: str, folder: str, flags: dict[str, Any]
) -> messages.Remembered:
    places = _places(folder)
    tops = (place for place in places if worktrees.is_git_folder(f"{place}/.git"))
    table = ("projects", project := next(tops, places[0]), tool)
    before = request.parts.config.current.projects.get(project, {}).get(tool, {})
    await request.credentials.configure({(*table, k): flags.get(k) for k in (*before, *flags)})
    return {"project": project}


def _defaults(config: Config, names: list[str], folder: str | None) -> ToolDefaults:
    merged: dict[str, Any] = {}
    for name in names:
        merged |= config.tools.get(name, {})
    for place in reversed(_places(folder)) if folder and config.projects else ():
        for name in dict.fromkeys(names):
            table: Mapping[str, Any] = config.projects.get(place, {}).get(name, {})
            for key, value in table.items():
                merged[key] = (*merged.get(key, ()), *value) if key in messages.ADDED_TO else value
    return merged


def _places(folder: str) -> list[str]:
    """Return a folder and those above it. A worktree is followed by its repository."""
    real, places = Path(os.path.realpath(folder)), []
    for place in map(str, (real, *real.parents)):
        places += [place, (worktrees.common_folder(place) or place).removesuffix("/.git")]
    return list(dict.fromkeys(places))


def _values(value: Any) -> Iterator[object]:
    """Yield each value in the config, however deep."""
    table = value if isinstance(value, str) else getattr(value, "__dict__", value)
    if isinstance(table, Mapping | tuple):
        for each in table.values() if isinstance(table, Mapping) else table:
            yield from _values(each)
    else:
        yield value


def _paths_in(word: str) -> Iterator[str]:
    """Yield the files and folders that a command's word names. Commands run in the home folder.

    A word may be a secret, so one that names nothing yet counts only if it is clearly a path.
    """
    home = os.path.expanduser("~")
    pieces = re.findall(r"""[^\s"'=:;|&<>()]+""", word)
    for piece in (word, *pieces, *re.findall(r"""["']([^"']+)["']""", word)):
        piece = os.path.expanduser(re.sub(r"\$HOME\b|\$\{HOME\}", lambda _: home, piece))
        path = os.path.join(home, piece)
        is_to_come = " " not in piece and any(map(os.path.isdir, _inner_parents(path)))
        if is_to_come or os.path.exists(path):
            yield path
        if "/" not in piece and (program := shutil.which(piece)):
            yield program


def _inner_parents(path: str) -> Iterator[Path]:
    """Yield the folders above `path`, apart from the home folder and those that hold it."""
    return (each for each in Path(path).parents if not Path.home().is_relative_to(each))
