"""The variables of a tool behind the proxy. Pure functions."""

import re
from collections.abc import Iterable, Mapping

from authctl.common.shell import CREDENTIAL_VARIABLES, GRANT_PREFIX
from authctl.common.vault_variables import TOKENS as VAULT_TOKENS

HEADERS = "ANTHROPIC_CUSTOM_HEADERS"
# What Claude Code is told about its grant. See claude_code.py.
FIRST_PARTY = "_CLAUDE_CODE_ASSUME_FIRST_PARTY_BASE_URL"
MANAGED_BY_HOST = "CLAUDE_CODE_PROVIDER_MANAGED_BY_HOST"
PLAN = "CLAUDE_CODE_SUBSCRIPTION_TYPE"
# These describe another choice of profile: the user's in this shell, or an outer run's.
_STALE = ("AUTHCTL_PROFILE", FIRST_PARTY, PLAN)
# Each holds a secret for the API, or sends a tool around the proxy.
_REMOVED = frozenset(
    (
        *(name for name in CREDENTIAL_VARIABLES if name.startswith("ANTHROPIC_")),
        "ANTHROPIC_ADMIN_KEY",
        "ANTHROPIC_AWS_API_KEY",
        "ANTHROPIC_FOUNDRY_API_KEY",
        "ANTHROPIC_FOUNDRY_AUTH_TOKEN",
        "ANTHROPIC_IDENTITY_TOKEN",
        "ANTHROPIC_IDENTITY_TOKEN_FILE",
        "ANTHROPIC_PROFILE",
        "ANTHROPIC_UNIX_SOCKET",
        "AWS_BEARER_TOKEN_BEDROCK",
        "CLAUDE_CODE_API_KEY_FILE_DESCRIPTOR",
        "CLAUDE_CODE_GATEWAY_TOKEN_FILE_DESCRIPTOR",
        "CLAUDE_CODE_OAUTH_REFRESH_TOKEN",
        "CLAUDE_CODE_OAUTH_TOKEN",
        "CLAUDE_CODE_OAUTH_TOKEN_FILE_DESCRIPTOR",
    )
)
# Claude Code has one such switch for each provider, and gains more. All go but these.
_SWITCH = "CLAUDE_CODE_USE_"
_HARMLESS_SWITCHES = ("COWORK_PLUGINS", "NATIVE_FILE_SEARCH", "POWERSHELL_TOOL")
WRAPPERS = ("npx", "bunx", "pnpx", "node", "env", "nice", "nohup", "time", "timeout")
_LOOPBACK = ("127.0.0.1", "localhost")
_SECRET_HEADER = re.compile(r"(?i)\s*(authorization|(x-)?api-key)\s*:")
_ANY_KEY = re.compile(rf"""^[\s"']*sk-ant-|sk-ant-[\w-]{{16}}|{GRANT_PREFIX}""")
_SHORTEST_SECRET = 16  # a placeholder such as "none" may well be part of another variable


def for_grant(token: str, base_url: str, *, openai: bool = False) -> dict[str, str]:
    variables = {"ANTHROPIC_API_KEY": token}
    variables |= dict.fromkeys(("ANTHROPIC_BASE_URL", "ANTHROPIC_API_BASE"), base_url)
    if openai:  # some tools prefer the older OPENAI_API_BASE, and would send the grant there
        variables["OPENAI_API_KEY"] = token
        variables |= dict.fromkeys(("OPENAI_BASE_URL", "OPENAI_API_BASE"), f"{base_url}/v1")
    return variables


def is_routing_switch(name: str) -> bool:
    return name.startswith(_SWITCH) and name.removeprefix(_SWITCH) not in _HARMLESS_SWITCHES


def bypasses_grant(name: str, value: str) -> bool:
    """Whether a tool that sets this after it has started may go around the proxy."""
    if name.lower() == "no_proxy":
        return value.strip() != "*" and _LOOPBACK[0] not in value
    return name in _REMOVED or name == "ANTHROPIC_BASE_URL" or is_routing_switch(name)


def is_credential(name: str, value: str) -> bool:
    """Say whether this holds a key for the API, under any name. An outer grant counts as one."""
    return name in _REMOVED or bool(_ANY_KEY.search(value))


def cleaned(environment: Mapping[str, str]) -> dict[str, str]:
    """Return it without real credentials, and with loopback kept away from a company's proxy."""
    kept = dict(environment)
    if headers := kept.get(HEADERS):
        lines = headers.splitlines()
        kept[HEADERS] = "\n".join(line for line in lines if not _SECRET_HEADER.match(line))
    kept = {
        name: value
        for name, value in kept.items()
        if not (is_replaced(name) or name in VAULT_TOKENS or is_credential(name, value))
    }
    holders = [name for name in (*_REMOVED, *VAULT_TOKENS) if name.endswith(("_KEY", "_TOKEN"))]
    kept = without_copies(kept, (environment.get(name, "") for name in holders))
    return kept | without_proxy(kept)


def without_copies(variables: Mapping[str, str], secrets: Iterable[str]) -> dict[str, str]:
    """Return the variables that have none of `secrets` in their value."""
    long = [each for each in map(str.strip, secrets) if len(each) >= _SHORTEST_SECRET]
    return {name: v for name, v in variables.items() if not any(each in v for each in long)}


def is_replaced(name: str) -> bool:
    """Say whether the grant takes this variable's place, so that no tool misses it."""
    return name in _REMOVED or name in _STALE or is_routing_switch(name)


def without_proxy(environment: Mapping[str, str], *more: str) -> dict[str, str]:
    """Return both spellings of NO_PROXY, with loopback and the lists in `more` added.

    That is needed even with no proxy here. A tool's own settings may name one.
    """
    result = {}
    for name, twin in (("no_proxy", "NO_PROXY"), ("NO_PROXY", "no_proxy")):
        lists = (environment.get(name) or environment.get(twin) or "", *more)
        listed = " ".join(lists).replace(",", " ").split()
        result[name] = "*" if listed == ["*"] else ",".join(dict.fromkeys((*listed, *_LOOPBACK)))
    return result
