"""Which operations go into the activity log. A handler does nothing for that itself."""

import contextlib
from typing import Any

from authctl.common.codes import Code
from authctl.common.messages.log import Event
from authctl.errors import AuthctlError
from authctld.activity.log import ActivityLog, Entry
from authctld.grants.grant import Grant
from authctld.ipc import operations
from authctld.ipc.request import Request

_CHANGES = (
    *("add", "agree", "configure", "logout", "refresh", "remove", "trust", "use", "wait"),
    *("create", "kill", "revoke", "set", "unset"),
    *("import", "join", "leave", "lock", "move", "reset", "unlock"),
)
# By the last word of an operation's name. The others only read.
_EVENTS: dict[str, Event] = {
    **dict.fromkeys(("headers", "token", "export", "share"), "reveal"),
    **dict.fromkeys(_CHANGES, "change"),
    "lease": "run",
}
_RENAMED = {"login.wait": "login", "grant.lease": "run"}

_Subject = tuple[str | None, str | None, str | None]  # a profile, and a grant's id and tool


async def perform(request: Request, message: dict[str, Any]) -> Any:
    op, log = message.get("op"), request.parts.log
    if op == "headers" or op == "token":
        # Before any wait: a caller that gives up may be gone afterwards.
        caller = request.peer.process if log.enabled else None
        try:
            result = await operations.perform(request, message)
        except AuthctlError as error:
            log.repeated("refusal", request.chosen, caller, op, None, None, error.code)
            raise
        log.repeated("reveal", result["profile"], caller, op)
        return result
    if not isinstance(op, str) or (event := _EVENTS.get(op.rpartition(".")[2])) is None:
        return await operations.perform(request, message)
    caller, action, name = request.peer.process, _RENAMED.get(op, op), message.get("name")
    named = _named(request, op, name)  # afterwards, they may no longer exist
    try:
        result = await operations.perform(request, message)
    except AuthctlError as error:
        if error.code != "unknown_op":  # then its name is only the caller's text
            for profile, grant, tool in named or [(request.chosen, None, None)]:
                log.repeated("refusal", profile, caller, action, grant, tool, error.code)
        raise
    subjects = _made(result, name) or named or _named(request, op, name)
    for profile, grant, tool in subjects or [(request.chosen, None, None)]:
        log.add(Entry(event, profile, caller, action, grant, tool))
    return result


def proxy_refused(log: ActivityLog, code: Code, grant: Grant | None) -> None:
    """Nothing that the sender chose is kept, so a flood is counted in one row."""
    profile, number, tool = (grant.profile, grant.id, grant.terms.tool) if grant else (None,) * 3
    log.repeated("refusal", profile, None, "proxy", number, tool, code)


def _named(request: Request, op: str, name: object) -> list[_Subject]:
    """Only what exists, since a name that was mistyped may be a secret."""
    if not isinstance(name, str) or op in ("grant.create", "grant.lease"):
        return []
    if op.startswith("grant."):
        with contextlib.suppress(AuthctlError):
            grants = request.parts.proxy.grants.matching(name).values()
            return [(grant.profile, grant.id, grant.terms.tool) for grant in grants]
    elif name in request.parts.profiles.all:
        return [(name, None, None)]
    return []


def _made(result: Any, name: object) -> list[_Subject]:
    match result:
        case {"grant": {"profile": str(profile), "id": str(grant), "name": str(tool)}}:
            return [(profile, grant, tool)]
        case {"id": str(grant), "profile": str(profile)}:
            return [(profile, grant[:8], result.get("name") or str(name).strip())]
        case {"profiles": [str(), *_] as names}:
            return [(name, None, None) for name in names]
    return []
