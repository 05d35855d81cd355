"""Find the variables and files that a tool may use in place of its profile or its grant."""

import io
import json
import os
from collections.abc import Iterator

from authctl.common.files import read_text
from authctl.common.messages import Problem
from authctl.common.shell import credential_variables
from authctl.run.environment import bypasses_grant

DOTENV = (".env", ".env.local")
_ADDRESSES = ("ANTHROPIC_BASE_URL", "ANTHROPIC_API_BASE")
_OPENAI = ("OPENAI_API_KEY", "OPENAI_BASE_URL", "OPENAI_API_BASE")


def in_shell(active: str | None) -> list[Problem]:
    """Return a problem if this shell holds a key that tools prefer to the profile `active`."""
    if not (names := credential_variables(os.environ)) or active in (None, "env"):
        return []
    message = (
        f"this shell sets {' and '.join(names)}, which tools use in place of {active} "
        "unless `authctl run` starts them"
    )
    return [Problem(code="shadowed", message=message, fix=f"unset {' '.join(names)}")]


def in_dotenv(*paths: str, openai: bool = False) -> Iterator[str]:
    """Yield warnings about these files, or by default about those that tools load here."""
    for path in paths or DOTENV:
        values = _variables(read_text(path))
        if names := credential_variables(values):
            yield (
                f"{path} sets {' and '.join(names)}, which a tool may load in place of its grant. "
                f"Store the key with `authctl import {path}`, then delete that line."
            )
        routes = (*_ADDRESSES, *_OPENAI * openai)
        if names := [name for name in routes if values.get(name)]:
            yield (
                f"{path} sets {' and '.join(names)}, so a tool that loads it may go around the "
                "proxy and its limits. Delete that line."
            )


def in_claude_settings() -> Iterator[str]:
    folder = os.environ.get("CLAUDE_CONFIG_DIR") or os.path.expanduser("~/.claude")
    paths = (f"{folder}/settings.json", ".claude/settings.json", ".claude/settings.local.json")
    found = map(os.path.abspath, filter(os.path.isfile, paths))  # this folder may be deleted
    for path in dict.fromkeys(found):
        try:
            variables = json.loads(read_text(path))["env"].items()
            names = sorted(n for n, value in variables if value and bypasses_grant(n, str(value)))
        except (ValueError, LookupError, TypeError, AttributeError, RecursionError):
            continue
        if names:
            yield (
                f"{path} sets {' and '.join(names)}, so Claude Code may go around the proxy and "
                'its limits. Delete that from the file\'s "env".'
            )


def _variables(text: str) -> dict[str, str]:
    if not any(part in text for part in ("ANTHROPIC_", "API_KEY", "OPENAI_")):
        return {}
    from dotenv.parser import parse_stream  # slow to load, and seldom needed

    return {line.key: line.value or "" for line in parse_stream(io.StringIO(text)) if line.key}
