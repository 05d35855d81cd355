"""Find the ways in which a tool that is typed in this shell would bill another account."""

import contextlib
import os

from authctl.common import shims
from authctl.common.messages import Problem
from authctl.common.messages.grants import grant_find
from authctl.common.messages.lookup import Selected
from authctl.common.shell import grant_in
from authctl.connection import call_if_running
from authctl.errors import AuthctlError
from authctl.run.overrides import in_shell


def bypasses(selected: Selected | None) -> list[Problem]:
    """Return the ways in which a tool that is typed here would bill another account."""
    return in_shell(selected["profile"]) + around_the_choice(selected) if selected else []


def around_the_choice(selected: Selected) -> list[Problem]:
    active, grant, found = selected["profile"], None, []
    with contextlib.suppress(AuthctlError):  # `status` reports a grant that does not work
        token = grant_in(os.environ)
        grant = call_if_running(grant_find, token=token) if token else None
    if grant and grant["profile"] != active and selected["why"] != "requested":
        message = f"tools in this shell still bill {grant['profile']}, through the shell's grant"
        found.append(Problem(code="shadowed", message=message, fix='eval "$(authctl env)"'))
    is_bound = selected["why"] == "folder" and active != "claude-code"
    if is_bound and not grant and shims.real_program("claude") and not shims.is_active("claude"):
        message = f"plain `claude` bills its own login here, not {active}, since no shim catches it"
        fix = shims.path_command() if "claude" in shims.tools() else "authctl shim add claude"
        found.append(Problem(code="shadowed", message=message, fix=fix))
    return found
