"""Credentials among environment variables. The library loads this, so it imports nothing."""

from __future__ import annotations

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Mapping

# Every grant starts with this, so that one is never taken for a real credential.
GRANT_PREFIX = "authctl-grant-"
# `run` repeats the grant, its address and its profile here, where no `.env` replaces them.
GRANT, GRANT_URL, GRANT_PROFILE = "AUTHCTL_GRANT", "AUTHCTL_GRANT_URL", "AUTHCTL_GRANT_PROFILE"
# In the order in which they count.
CREDENTIAL_VARIABLES = (
    "ANTHROPIC_API_KEY",
    "ANTHROPIC_AUTH_TOKEN",
    "ANTHROPIC_OAUTH_TOKEN",
    "API_KEY",
)
KEY_VARIABLES = (*CREDENTIAL_VARIABLES, "CLAUDE_CODE_OAUTH_TOKEN")


def grant_in(environment: Mapping[str, str]) -> str | None:
    """Return the token of the run or grant that a program with these variables is in."""
    values = (environment.get(name, "").strip() for name in (*KEY_VARIABLES, GRANT))
    return next((each[:256] for each in values if each.startswith(GRANT_PREFIX)), None)


def credential_variables(environment: Mapping[str, str]) -> list[str]:
    """The variables that hold a real credential."""
    values = {name: environment.get(name, "").strip() for name in CREDENTIAL_VARIABLES}
    return [
        name
        for name, value in values.items()
        if value
        and not value.startswith(GRANT_PREFIX)
        and (name != "API_KEY" or value.startswith("sk-ant-"))
    ]


def holds_grant(environment: Mapping[str, str]) -> bool:
    return any(GRANT_PREFIX in environment.get(name, "") for name in KEY_VARIABLES)


def base_url(environment: Mapping[str, str]) -> str | None:
    """Return ANTHROPIC_BASE_URL, unless it stands beside a grant and so is our own proxy's."""
    url = environment.get("ANTHROPIC_BASE_URL", "").strip()
    return url if url and not holds_grant(environment) else None
