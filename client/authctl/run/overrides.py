"""Find what would make a tool bill another account: a variable, a missing shim or a `.env`."""

import io
import itertools
import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path

from authctl.common import shims
from authctl.common.files import read_text
from authctl.common.health import other_payer
from authctl.common.messages import Problem
from authctl.common.messages.lookup import Selected
from authctl.common.shell import GRANT, credential_variables
from authctl.errors import AuthctlError
from authctl.lookup import working_folder
from authctl.run import claude_code
from authctl.run.environment import is_routing_switch

DOTENV = (".env", ".env.local")
_ADDRESSES = ("ANTHROPIC_BASE_URL", "ANTHROPIC_API_BASE", "ANTHROPIC_UNIX_SOCKET")
_OPENAI_ADDRESSES = ("OPENAI_BASE_URL", "OPENAI_API_BASE")


def bypasses(selected: Selected | None) -> list[Problem]:
    """Return the ways in which a tool that is typed here would bill another account."""
    return in_shell(selected["profile"]) + around_the_choice(selected) if selected else []


def around_the_choice(selected: Selected) -> list[Problem]:
    """Return the ways that this shell's grant, or the lack of a shim, leads to another payer."""
    active, found, why = selected["profile"], other_payer(selected), None
    if "grant_profile" not in selected:
        if selected["why"] == "folder" and active != "claude-code":
            why = f"bills its own login here, not {active}"
    elif GRANT not in os.environ and (routes := dict(claude_code.routes(None, working_folder()))):
        why = f"takes {' and '.join(routes)} from its settings here, and not this shell's grant"
    if why and shims.real_program("claude") and not shims.is_active("claude"):
        message = f"plain `claude` {why}, since no shim catches it"
        fix = shims.path_command() if "claude" in shims.tools() else "authctl shim add claude"
        found.append(Problem(code="shadowed", message=message, fix=fix))
    return found


def in_shell(active: str) -> list[Problem]:
    """Return a problem if this shell holds a key that tools prefer to the profile `active`."""
    if not (names := credential_variables(os.environ)) or active == "env":
        return []
    message = (
        f"this shell sets {' and '.join(names)}, which tools use in place of {active} "
        "unless `authctl run` starts them"
    )
    return [Problem(code="shadowed", message=message, fix=f"unset {' '.join(names)}")]


def in_dotenv(path: str, openai: bool = False) -> dict[str, bool]:
    """Describe what in this file a tool may load in place of its grant, and if another could pay.

    A key alone would be sent to the proxy, which refuses it, so nobody pays.
    """
    values, found = _variables(read_text(path)), {}
    keys = credential_variables(values)
    keys += ["OPENAI_API_KEY"] if openai and values.get("OPENAI_API_KEY") else []
    addresses = (*_ADDRESSES, *_OPENAI_ADDRESSES * openai)
    in_force = (name for name, value in values.items() if value.lower() not in ("", "0", "false"))
    if routes := [name for name in in_force if name in addresses or is_routing_switch(name)]:
        effect = "so a tool that loads it would go around the proxy, and another account could pay"
        found[f"{path} sets {' and '.join(routes)}, {effect}. Delete that line."] = True
    if keys:
        effect = "which a tool may load in place of its grant"
        fix = f"Store the key with `authctl import {path}`, then delete that line."
        found[f"{path} sets {' and '.join(keys)}, {effect}. {fix}"] = False
    return found


def check_dotenv(
    command: Sequence[str], folder: str | None, openai: bool, warn: Callable[[str], None]
) -> None:
    """Refuse if a `.env` that the tool may load would lead it around the proxy."""
    scripts = [word for word in command[:3] if os.path.isfile(word) and not os.path.isabs(word)]
    starts = [Path(folder), *(Path(folder, word).parent for word in scripts)] if folder else []
    for path in dict.fromkeys(_nearest(starts)):
        for problem, another_pays in in_dotenv(path, openai).items():
            if another_pays:
                way_out = "If the tool does not load that file, pass --ignore-dotenv"
                raise AuthctlError("shadowed", f"{problem} {way_out}")
            warn(problem)


def _nearest(starts: Iterable[Path]) -> Iterator[str]:
    """Yield the files that dotenv libraries find: the first of each name, going up."""
    for start, name in itertools.product(starts, DOTENV):
        paths = (os.path.normpath(place / name) for place in (start, *start.parents))
        yield from itertools.islice(filter(os.path.isfile, paths), 1)


def _variables(text: str) -> dict[str, str]:
    if not any(part in text for part in ("ANTHROPIC_", "API_KEY", "OPENAI_", "CLAUDE_CODE_")):
        return {}
    from dotenv.parser import parse_stream  # slow to load, and seldom needed

    return {line.key: line.value or "" for line in parse_stream(io.StringIO(text)) if line.key}
