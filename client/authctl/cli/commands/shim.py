"""`shim add`, `remove` and `list`."""

import os
import re
from argparse import Namespace

from authctl.cli.command import JSON, UsageError, command, option
from authctl.cli.terminal import print_json, say
from authctl.common import shims
from authctl.common.text import printable
from authctl.errors import AuthctlError

_EXAMPLES = """\
authctl shim add claude
authctl shim list
authctl shim remove claude"""
_ACTION = option("action", choices=("add", "remove", "list"))


@command("shim", _EXAMPLES, _ACTION, option("tool TOOL", "a command", nargs="?"), JSON)
def _shim(args: Namespace) -> None:
    if args.action == "list":
        _list([tool for tool in shims.tools() if args.tool in (None, tool)], args.json)
        return
    tool = (args.tool or "").strip()
    if not re.fullmatch(r"[A-Za-z0-9][A-Za-z0-9._-]{0,63}", tool) or tool.startswith("sk-ant-"):
        raise UsageError(
            f"name a command, with no folder, as in: authctl shim {args.action} claude"
        )
    (_add if args.action == "add" else _remove)(tool)


def _add(tool: str) -> None:
    if tool in ("authctl", "authctld"):
        raise UsageError(f"{tool} cannot run through itself")
    shims.add(tool)
    say(f"Added a shim for {tool} in {shims.folder()}")
    if not shims.real_program(tool):
        say(f"{tool} itself is not on the PATH, so the shim has nothing to run yet.")
    if shims.is_active(tool):
        say(f"Plain `{tool}` now goes through `authctl run`. In an open shell, first run: hash -r")
    else:
        say("To use it, add this line at the end of your shell's start-up file:")
        print(printable(shims.path_command()))


def _remove(tool: str) -> None:
    if tool not in shims.tools():
        raise AuthctlError("missing", f"there is no shim for {tool}", "authctl shim list")
    os.unlink(os.path.join(shims.folder(), tool))
    say(f"Removed the shim for {tool}. In an open shell, run: hash -r")


def _list(tools: list[str], as_json: bool) -> None:
    rows = [(tool, shims.real_program(tool), shims.is_active(tool)) for tool in tools]
    if as_json:
        listed = [dict(zip(("tool", "program", "active"), row, strict=True)) for row in rows]
        print_json({"folder": shims.folder(), "shims": listed})
        return
    for tool, program, active in rows:
        state = "" if active else " (not used: its folder is not first on the PATH)"
        print(printable(f"{tool} -> {program or 'not installed'}{state}"))
    if not rows:
        say("There are no shims. To add one, run: authctl shim add claude")
