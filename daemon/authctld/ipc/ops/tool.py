"""The operations that give `run` a tool's settings, and save them."""

import os
import re
import shutil
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from authctl.common import places
from authctl.common.messages import tools as messages
from authctl.common.messages.grants import ToolDefaults
from authctl.common.variables import Candidate, in_variables
from authctl.errors import AuthctlError
from authctld.base.claude_code import find_claude
from authctld.base.folders import project_of
from authctld.config import fields
from authctld.ipc.operations import handles
from authctld.ipc.request import Request

_Tools = Mapping[str, Mapping[str, Any]]


@handles(messages.tool_settings)
async def settings(
    request: Request, *, names: list[str], folder: str | None = None, saving: bool = False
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
        "defaults": _defaults(request, names, folder, saving),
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
    table = ("projects", project := project_of(os.path.realpath(folder)), tool)
    before = request.parts.config.current.projects.get(project, {}).get(tool, {})
    await request.credentials.configure({(*table, k): flags.get(k) for k in (*before, *flags)})
    request.parts.proxy.grants.payers.projects.forget(project)
    return {"project": project}


def _projects(request: Request, folder: str, names: list[str], saving: bool) -> Iterator[_Tools]:
    """Yield the projects that cover a folder, nearest first. Raise if one is in doubt.

    Only those with a table for one of `names` count, unless a new table is to hide them all.
    """
    config = request.parts.config
    for each in request.parts.proxy.grants.payers.projects.covering(folder):
        is_meant = not set(names).isdisjoint(each.profile.split())
        message = f"{each.folder} had saved flags for {each.profile}, and {each.sign}"
        if each.doubt == "lost" and is_meant and not saving:
            raise AuthctlError("unbound", f"{message}. Give them again, or none, with --remember")
        if each.doubt == "worktree" and (is_meant or saving):
            raise AuthctlError("unbound", message)
        if each.doubt in ("moved", "name") and (is_meant or saving):
            advice = "To keep them, change that path under [projects]"
            raise AuthctlError("unbound", f"{message}. {advice}", places.edit_command(config.path))
        if not each.doubt:
            yield config.current.projects.get(each.folder, {})


def _defaults(request: Request, names: list[str], folder: str | None, saving: bool) -> ToolDefaults:
    merged: dict[str, Any] = {}
    for name in names:
        merged |= request.parts.config.current.tools.get(name, {})
    for tools in reversed(list(_projects(request, folder, names, saving))) if folder else ():
        for name in dict.fromkeys(names):
            for key, value in tools.get(name, {}).items():
                merged[key] = (*merged.get(key, ()), *value) if key in messages.ADDED_TO else value
    return merged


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
