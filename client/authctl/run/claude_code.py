"""Hand a grant to Claude Code so that it behaves as with the credential itself.

docs/claude-code.md gives the reason for each variable, and tests/peers/test_claude_unnoticed.py
checks them against the real program.
"""

import glob
import itertools
import json
import os
import re
from collections.abc import Sequence
from pathlib import Path

from authctl.common.files import read_text
from authctl.common.messages.grants import Leased
from authctl.errors import AuthctlError
from authctl.run import environment

_NAMES = ("claude", "claude.exe", "claude-code")
_PACKAGE = "@anthropic-ai/claude-code"
_WRAPPERS_OWN = re.compile(r"-.*|\w+=.*|[\d.]+[smhd]?|[A-Z_]+", re.DOTALL)
# These look after the login or the installation, and run none of a project's code.
ABOUT_ITSELF = (
    *("auth", "setup-token", "install", "update", "upgrade"),
    *("--version", "-v", "--help", "-h"),
)
_NO_MODEL = (
    *("mcp", "plugin", "plugins", "doctor", "import", "purge", "accept-program"),
    *("logs", "rm", "stop", "kill"),
)
_MANAGED = ("/etc/claude-code", "/Library/Application Support/ClaudeCode")
_BEARER, _SUBSCRIPTION = "ANTHROPIC_AUTH_TOKEN", "CLAUDE_CODE_OAUTH_TOKEN"
PERSONAL_PLANS = ("pro", "max")
_HELPER = "apiKeyHelper"
_PROVIDERS = ("BEDROCK", "VERTEX", "FOUNDRY", "MANTLE", "GATEWAY", "ANTHROPIC_AWS")
_BLANKED = (
    *("ANTHROPIC_API_KEY", _BEARER, _SUBSCRIPTION, "ANTHROPIC_UNIX_SOCKET", "ANTHROPIC_PROFILE"),
    *(f"CLAUDE_CODE_USE_{name}" for name in (*_PROVIDERS, "ANTHROPIC_GOOGLE_CLOUD")),
)

Routes = list[tuple[str, str]]  # the settings that lead around a grant, and their values


def arguments(command: Sequence[str]) -> list[str] | None:
    """Return the words that a command gives Claude Code, or None if it runs something else."""
    for index, word in enumerate(command):
        name, rest = os.path.basename(word), list(command[index + 1 :])
        if name in _NAMES or _PACKAGE in word:
            return rest[1:] if _PACKAGE in word and rest[:1] == ["claude"] else rest
        if name not in environment.WRAPPERS and not (index and _WRAPPERS_OWN.fullmatch(word)):
            break
    return None


def calls_no_model(words: Sequence[str]) -> bool:
    return words[0] in (*_NO_MODEL, *ABOUT_ITSELF) and not {"serve", "eval"} & {*words[1:2]}


def routes(words: Sequence[str] | None, folder: str | None) -> Routes:
    """Read the settings that could override a grant. Refuse if an administrator's do."""
    patterns = (f"{top}/managed-settings{end}.json" for top in _MANAGED for end in ("", ".d/*"))
    for path in itertools.chain(*map(glob.glob, patterns)) if words is not None else ():
        if names := _routes_in(read_text(path)):
            message = (
                f"{path} sets {' and '.join(names)}, so Claude Code would not use its grant. "
                "That file is your administrator's, and authctl does not override it"
            )
            raise AuthctlError("shadowed", message, "AUTHCTL_NO_SHIM=1 claude")
    own = os.environ.get("CLAUDE_CONFIG_DIR") or os.path.expanduser("~/.claude")
    places = (Path(folder), *Path(folder).parents) if folder else ()
    paths = [f"{place}/.claude/settings{kind}.json" for place in places for kind in ("", ".local")]
    sources = (f"{own}/settings.json", *paths, *_own_settings(words or ()))
    texts = (each if each.lstrip().startswith("{") else read_text(each) for each in sources)
    return [route for text in texts for route in _routes_in(text).items()]


def prepare(command: list[str], ours: dict[str, str], held: Leased, found: Routes) -> list[str]:
    """Change the variables that any tool would get, and return the command for Claude Code."""
    words = arguments(command)
    can_pin = words is not None and not _own_settings(words)
    names = {name for name, _ in found}
    # `--bare` reads no subscription's token, and neither does a Claude Code that has a helper.
    ignores_token = "--bare" in (words or ()) or (_HELPER in names and not can_pin)
    # It would ask before it uses a new ANTHROPIC_API_KEY, and each grant is new.
    carrier = _SUBSCRIPTION if held["subscription"] and not ignores_token else _BEARER
    ours[carrier] = ours.pop("ANTHROPIC_API_KEY")
    # Unless it is told that this is the API, it drops betas and the shared cache. But if told, it
    # asks the API for an organization's rules. The grant gets a 401 there, which costs it tools.
    if held["is_the_api"] and (carrier == _BEARER or held["plan"] in PERSONAL_PLANS):
        ours[environment.FIRST_PARTY] = "1"
        ours |= {f"CLAUDE_CODE_{kind}_REQUEST_BODIES": "0" for kind in ("GZIP", "ZSTD")}
    if carrier == _SUBSCRIPTION:
        if held["plan"]:
            ours[environment.PLAN] = held["plan"]  # which decides its default model
        # It hides that token from what it starts. A second Claude Code shows the grant this way.
        headers = (ours.get(environment.HEADERS), f"x-api-key: {held['token']}")
        ours[environment.HEADERS] = "\n".join(filter(None, headers))
    if words is None or not can_pin:
        return command
    # `--settings` beats the files, also one that changes later. Other users can read a command
    # line, so the grant stays out of it, and a file that replaces the grant needs the blunter way.
    if carrier not in names:
        ours.pop(environment.MANAGED_BY_HOST, None)
    pinned = dict.fromkeys(sorted({*_BLANKED, *names} - {carrier, _HELPER}), "")
    pinned["ANTHROPIC_BASE_URL"] = ours["ANTHROPIC_BASE_URL"]
    pinned |= environment.without_proxy(ours, *(v for n, v in found if n.lower() == "no_proxy"))
    settings = json.dumps({_HELPER: "", "env": pinned}, separators=(",", ":"))
    return [*command[: len(command) - len(words)], "--settings", settings, *words]


def _own_settings(words: Sequence[str]) -> list[str]:
    """Return the values of the user's own `--settings`, of which Claude Code takes the last."""
    split = [part for word in words for part in re.split(r"(?<=^--settings)=", word)]
    return [after for word, after in itertools.pairwise(split) if word == "--settings"]


def _routes_in(text: str) -> dict[str, str]:
    try:
        settings = json.loads(text)
        found = {_HELPER: ""} if settings.get(_HELPER) else {}
        pairs = ((name, str(value)) for name, value in (settings.get("env") or {}).items())
        return found | {n: value for n, value in pairs if environment.bypasses_grant(n, value)}
    except (ValueError, AttributeError, RecursionError):  # Claude Code ignores it too
        return {}
