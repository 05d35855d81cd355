"""The public operation `grant`: a grant that ends with the caller's process."""

import contextlib
import re
from dataclasses import replace
from typing import Unpack, cast

from authctl.common import api
from authctl.common.messages import public_grant as messages
from authctl.common.messages.grants import NewRun
from authctl.errors import AuthctlError
from authctld.grants.grant import Grant
from authctld.grants.payer import Choice
from authctld.ipc.operations import handles
from authctld.ipc.ops.grant import draft_run
from authctld.ipc.request import Request

_UNSEEN = "the daemon cannot see this process, as in a container; use a standing grant"


@handles(messages.get_grant, "run", action="grant")
async def grant(request: Request, **wanted: Unpack[messages.Wanted]) -> messages.Granted:
    proxy, caller, by_lock = request.parts.proxy, request.peer.process, wanted.get("by_lock")
    choice = await proxy.grants.payers.choose(request.peer, wanted)
    for token in wanted.get("held", ()):
        with contextlib.suppress(AuthctlError):
            held = proxy.grants.check(token.encode(errors="replace"))
            if held.profile == choice.profile and held.encloses:
                return await _granted(request, held, token, None)
    script = wanted.pop("script", None)
    name = wanted.get("name") or _name(request, choice, script)
    asked = cast(NewRun, {**wanted, "name": name, "any_path": True})
    with contextlib.nullcontext() if by_lock else proxy.holding_port():
        made, _, _ = await draft_run(request, asked)
        if not by_lock:
            if caller.pid is None or caller.started is None:
                raise AuthctlError("unreachable", _UNSEEN, f"authctl grant create {name}")
            made = replace(made, owner=(caller.pid, caller.started))
        token, lock = await proxy.grants.lease(made, caller)
    return await _granted(request, made, token, lock if by_lock else None)


def _name(request: Request, choice: Choice, script: str | None) -> str:
    """Name a grant after the run that it is in, or else after its program."""
    if choice.outer and choice.outer.wraps:
        return choice.outer.terms.tool
    name = re.sub(r"[^A-Za-z0-9._-]+", "-", script or request.peer.process.program or "")
    return "tool" if "sk-ant-" in name else name.strip("._-")[:64] or "tool"


async def _granted(request: Request, made: Grant, token: str, lock: str | None) -> messages.Granted:
    request.log_as(made)
    return {
        "token": token,
        "base_url": f"http://127.0.0.1:{request.parts.proxy.port.number}",
        "profile": made.profile,
        "socket": request.parts.proxy.socket_path(),
        "api_url": (await request.row(made.profile))["base_url"] or api.BASE_URL,
        "any_path": made.any_path,
        "lock": lock,
    }
