# mypy: disable-error-code="empty-body"
"""What `run` needs from the config."""

from __future__ import annotations

from authctl.common.messages import TypedDict
from authctl.common.messages.grants import ToolDefaults

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

# A flag or a project's table adds to these lists, and replaces any other setting.
ADDED_TO = ("allow", "allow_read", "env", "allow_host", "allow_port", "publish")
# In the config, these turn the sandbox on. Its other keys only widen one.
CONFINE = ("clone", "fresh_home", "allow_host", "no_network")


class ToolSettings(TypedDict):
    defaults: ToolDefaults
    config_problem: str | None
    # What a sandbox must hide: the files that hold credentials, and those that commands may read.
    profile_files: list[str]
    command_files: list[str]
    # What it must not change: the folders and missing files that commands name, and the CA file.
    trusted_paths: list[str]
    program_folders: list[str]  # the daemon's PATH


class Remembered(TypedDict):
    project: str


def tool_settings(
    *, names: list[str], folder: str | None = None, saving: bool = False
) -> ToolSettings:
    """Merge the `[tools]` tables of `names`, then those of the project. A later one wins."""


def tool_remember(*, tool: str, folder: str, flags: dict[str, Any]) -> Remembered:
    """Replace a tool's table for the project that `folder` is in."""
