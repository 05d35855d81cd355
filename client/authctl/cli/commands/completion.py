"""`completion`: argcomplete's script for each shell, and the words that it offers.

Nothing here starts the daemon.
"""

import contextlib
import os
import re
import subprocess
import sys
import tomllib
from argparse import Action, ArgumentParser, Namespace
from collections.abc import Iterable
from pathlib import Path

import argcomplete
from argcomplete.completers import BaseCompleter, FilesCompleter

from authctl.cli import parser as commands
from authctl.cli.command import PROFILE, command, option
from authctl.common.messages.grants import grant_list
from authctl.connection import call_if_running
from authctl.errors import AuthctlError
from authctl.run.settings import config_text

_EXAMPLES = """\
eval "$(authctl completion bash)"    (in ~/.bashrc)
eval "$(authctl completion zsh)"     (in ~/.zshrc, after compinit)
authctl completion fish | source     (in config.fish)"""


def answer_the_shell() -> None:
    """Write the words that fit the line in argcomplete's variables, and exit."""
    top, typed = ArgumentParser(prog="authctl"), os.environ.get("COMP_LINE", "").split()
    top.add_argument("--version", action="store_true", help="show the version")
    PROFILE(top)
    table = top.add_subparsers()
    for name, (_, summary) in commands.COMMANDS.items():
        inner = table.add_parser(name, help=summary)
        if name in typed:  # loading every command would be slow
            commands.find(name).configure(inner)
    table.add_parser("help").add_argument("command", choices=commands.COMMANDS)
    argcomplete.autocomplete(top, always_complete_options=False, default_completer=_Values())


class _Values(BaseCompleter):
    """Completes an argument according to its metavar."""

    def __call__(
        self, *, prefix: str, action: Action, parser: ArgumentParser, parsed_args: Namespace
    ) -> Iterable[str]:
        match action.metavar:
            case "P":
                auto = ["auto"] if parser.prog == "authctl use" else []
                return [*_profiles(), "claude-code", "env", *auto]
            case "ID" | "ID|TOOL":
                return _grants(with_names=action.metavar != "ID")
            case "K":
                return _kinds()
            case "CMD" if parsed_args.command in (None, [], ["--"]) and "/" not in prefix:
                return _programs(prefix)
            case "CMD" | "FILE" | "PATH":
                return FilesCompleter()(prefix)
        return []


def _profiles() -> list[str]:
    with contextlib.suppress(ValueError, TypeError, RecursionError):
        names = tomllib.loads(config_text()).get("profiles", ())
        return [name for name in names if re.fullmatch(r"[\w.-]+", name)]
    return []


def _grants(*, with_names: bool) -> dict[str, str]:
    """Return each id with its tool's name, which zsh and fish show beside it."""
    with contextlib.suppress(AuthctlError):
        grants = call_if_running(grant_list)["grants"]
        ids = {each["id"]: each["name"] for each in grants if with_names or not each["standing"]}
        return ids | dict.fromkeys(ids.values() if with_names else (), "")
    return {}


def _kinds() -> list[str]:
    """Ask the daemon's code, in a process of its own, since a client never imports it."""
    code = "from authctld.credentials.profiles.edits import ADDABLE; print(*ADDABLE)"
    done = subprocess.run([sys.executable, "-P", "-c", code], capture_output=True, text=True)
    return done.stdout.split()


def _programs(prefix: str) -> list[str]:
    paths = (path for folder in os.get_exec_path() for path in Path(folder).glob("*"))
    return [p.name for p in paths if p.name.startswith(prefix) and os.access(p, os.X_OK)]


@command("completion", _EXAMPLES, option("shell", choices=("bash", "zsh", "fish")))
def _completion(args: Namespace) -> None:
    print(argcomplete.shellcode(["authctl"], use_defaults=False, shell=args.shell))
