"""The operation that gives `run` a tool's settings."""

import os
import re
from collections.abc import Iterator, Mapping
from typing import Any

from authctl.common.messages import tools as messages
from authctl.common.messages.grants import ToolDefaults
from authctld.config import fields
from authctld.ipc.operations import handles
from authctld.ipc.request import Request


@handles(messages.tool_settings)
async def settings(request: Request, *, names: list[str]) -> messages.ToolSettings:
    problem, config = request.parts.config.problem, request.parts.config.current
    defaults: ToolDefaults = {}
    for name in names:
        defaults |= config.tools.get(name, {})
    files, words = set[str](), set[str]()
    if config.vault:
        files.add(os.path.expanduser("~/.vault-token"))
    for value in _values(config):
        if isinstance(value, fields.SecretFile):
            files.add(str(value))
        elif isinstance(value, fields.ClaudeFolder):
            files.add(f"{value}/.credentials.json")
        elif isinstance(value, fields.ProgramWord):
            words.update(_files_in(value))
    return {
        "defaults": defaults,
        "config_problem": str(problem) if problem else None,
        "profile_files": sorted(files),
        "command_files": sorted(words),
        "trusted_paths": [*os.get_exec_path(), *filter(None, [config.network.ca_file])],
    }


def _values(value: Any) -> Iterator[object]:
    """Yield each value in the config, however deep."""
    table = value if isinstance(value, str) else getattr(value, "__dict__", value)
    if isinstance(table, Mapping | tuple):
        for each in table.values() if isinstance(table, Mapping) else table:
            yield from _values(each)
    else:
        yield value


def _files_in(word: str) -> Iterator[str]:
    """Yield the files that a command's word names. Commands run in the home folder.

    Only what exists is named, since a word may be a secret.
    """
    home = os.path.expanduser("~")
    pieces = re.findall(r"""[^\s"'=;|<>()]+""", word)
    for piece in (word, *pieces, *re.findall(r"""["']([^"']+)["']""", word)):
        path = os.path.join(home, os.path.expanduser(piece.replace("$HOME", home)))
        if os.path.isfile(path):
            yield path
