"""Where the variables of this process tell Claude Code to keep its login."""

import os

USUAL_DIR = "~/.claude"


def claude_login_dir() -> str | None:
    """Return the folder as it is spelled, or None if no variable speaks of it."""
    if (folder := os.environ.get("CLAUDE_SECURESTORAGE_CONFIG_DIR")) is not None:
        return folder or USUAL_DIR  # set and empty, it still overrules CLAUDE_CONFIG_DIR
    return os.environ.get("CLAUDE_CONFIG_DIR") or None
