"""Ask for the yes that the daemon needs to use a subscription or to delete a secret."""

from typing import TYPE_CHECKING

from authctl.cli.terminal import require_yes, say
from authctl.common.messages.profiles import profile_configure
from authctl.connection import call, send
from authctl.errors import AuthctlError

if TYPE_CHECKING:
    from authctl.common.messages import Operation, P, R

TERMS = """\
Anthropic's terms keep Claude subscription logins for Claude Code and its own
applications. Other software may not collect, store or pass on their tokens, and
Anthropic may enforce this without notice:
  https://code.claude.com/docs/en/legal-and-compliance
Agreeing here is not Anthropic's permission, and the API may refuse the token.
API keys carry no such limit."""


def ask_for_consent(agreed: bool) -> None:
    """Show Anthropic's terms, and raise unless the user agrees or has `agreed` with --yes."""
    say(f"{TERMS}\n")
    if not agreed:
        require_yes("Use subscriptions anyway?", code="not_enabled")


def set_consent(is_given: bool, agreed: bool) -> None:
    if is_given:
        ask_for_consent(agreed)
    call(profile_configure, changes=[[["allow_subscription"], is_given or None]])
    say(f"authctl {'may now use' if is_given else 'no longer uses'} Claude subscriptions.")


def call_with_consent(
    op: "Operation[P, R]", agreed: bool, /, *_: "P.args", **fields: "P.kwargs"
) -> "R":
    """Run an operation, and ask for the agreement if it turns out to need one."""
    try:
        return send(op, fields)
    except AuthctlError as error:
        if error.code == "needs_consent":
            say(f"{error.message}.\n")
            ask_for_consent(agreed)
        elif error.code != "needs_confirmation":
            raise
        elif not agreed:
            say(f"{error.message[0].upper()}{error.message[1:]}.")
            require_yes("Delete it?")
    return send(op, {**fields, "yes": True})
