"""Read what the config says about a tool."""

import contextlib
import re

from authctl.common import places
from authctl.common.messages.tools import ToolSettings, tool_settings
from authctl.connection import call
from authctl.errors import AuthctlError

_MAX_CONFIG = 1024 * 1024


def for_tool(names: list[str]) -> ToolSettings:
    """Return the merged `[tools]` tables of `names`. Refuse if a broken config may hide one."""
    settings = call(tool_settings, names=names)
    # The edit that is not in force may be the one that asks for a sandbox or a budget.
    problem = settings["config_problem"]
    if problem and re.search(r"(?im)^[^#\n]*(\[\W*tools?\b|\btools? *[.=]|sandbox)", config_text()):
        raise AuthctlError("bad_config", f"cannot tell how to run {names[-1]}: {problem}")
    return settings


def config_text() -> str:
    """Return the config's text without asking the daemon, even if it is broken."""
    with (
        contextlib.suppress(OSError),
        open(places.config_file(), encoding="utf-8-sig", errors="replace") as file,
    ):
        return file.read(_MAX_CONFIG).replace("\0", "")  # so that UTF-16 can hide no table
    return ""
