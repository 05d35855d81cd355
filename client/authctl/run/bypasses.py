"""Find the ways in which a tool that is typed in this shell would bill another account."""

from authctl.common import shims
from authctl.common.health import other_payer
from authctl.common.messages import Problem
from authctl.common.messages.lookup import Selected
from authctl.run.overrides import in_shell


def bypasses(selected: Selected | None) -> list[Problem]:
    """Return the ways in which a tool that is typed here would bill another account."""
    return in_shell(selected["profile"]) + around_the_choice(selected) if selected else []


def around_the_choice(selected: Selected) -> list[Problem]:
    active, grant = selected["profile"], "grant_profile" in selected
    found = other_payer(selected)
    is_bound = selected["why"] == "folder" and active != "claude-code"
    if is_bound and not grant and shims.real_program("claude") and not shims.is_active("claude"):
        message = f"plain `claude` bills its own login here, not {active}, since no shim catches it"
        fix = shims.path_command() if "claude" in shims.tools() else "authctl shim add claude"
        found.append(Problem(code="shadowed", message=message, fix=fix))
    return found
