"""Read what the config says about a tool."""

import re

from authctl.common import files, places
from authctl.common.messages.tools import ToolSettings, tool_settings
from authctl.connection import call
from authctl.errors import AuthctlError

_ABOUT_TOOLS = r"(?im)^[^#\n]*(\[\W*(tool|project)s?\b|\b(tool|project)s? *[.=]|sandbox|clone)"


def for_tool(names: list[str], folder: str | None, saving: bool) -> ToolSettings:
    """Return the merged `[tools]` tables of `names`. Refuse if a broken config may hide one."""
    settings = call(tool_settings, names=names, folder=folder, saving=saving)
    # The edit that is not in force may be the one that asks for a sandbox or a budget.
    problem = settings["config_problem"]
    if problem and re.search(_ABOUT_TOOLS, config_text()):
        raise AuthctlError("bad_config", f"cannot tell how to run {names[-1]}: {problem}")
    return settings


def config_text() -> str:
    """Return the config's text without asking the daemon, even if it is broken."""
    return files.read_text(places.config_file()).replace("\0", "")  # so UTF-16 hides no table
