"""The public operation `grant`: a grant that ends with the caller's process."""

import contextlib
import re
from typing import Unpack

from authctl.common import api
from authctl.common.messages import public_grant as messages
from authctl.common.messages.grants import NewRun
from authctl.errors import AuthctlError
from authctld.grants.payer import Choice
from authctld.ipc.operations import handles
from authctld.ipc.ops.grant import new_lease
from authctld.ipc.request import Request


@handles(messages.get_grant, "run", action="grant")
async def grant(request: Request, **wanted: Unpack[messages.Wanted]) -> messages.Granted:
    proxy, by_lock = request.parts.proxy, wanted.get("by_lock", False)
    selection = wanted.get("profile"), wanted.get("cwd"), wanted.get("grant")
    choice = await proxy.grants.payers.choose(request.peer, *selection)
    for token in wanted.get("held", ()):
        with contextlib.suppress(AuthctlError):
            held = proxy.grants.check(token.encode(errors="replace"))
            if held.profile == choice.profile and held.encloses:
                request.subjects = [(held.profile, held.id, held.terms.tool)]
                return await _granted(request, token, held.profile, held.any_path, None)
    asked: NewRun = {
        "profile": wanted.get("profile"),
        "cwd": wanted.get("cwd"),
        "grant": wanted.get("grant"),
        "name": wanted.get("name") or _name(request, choice, wanted.get("script")),
        "budget": wanted.get("budget"),
        "stop_at": wanted.get("stop_at"),
        "any_path": True,
    }
    with contextlib.nullcontext() if by_lock else proxy.holding_port():
        made = await new_lease(request, asked, owned=not by_lock)
    lock = made["lock"] if by_lock else None
    return await _granted(request, made["token"], made["profile"], True, lock)


def _name(request: Request, choice: Choice, script: str | None) -> str:
    """Name a grant after the run that it is in, or else after its program."""
    if choice.outer and choice.outer.wraps:
        return choice.outer.terms.tool
    name = re.sub(r"[^A-Za-z0-9._-]+", "-", script or request.peer.process.program or "")
    return "tool" if "sk-ant-" in name else name.strip("._-")[:64] or "tool"


async def _granted(
    request: Request, token: str, profile: str, any_path: bool, lock: str | None
) -> messages.Granted:
    proxy = request.parts.proxy
    return {
        "token": token,
        "base_url": f"http://127.0.0.1:{proxy.port.number}",
        "profile": profile,
        "socket": proxy.socket_path(),
        "api_url": (await request.row(profile))["base_url"] or api.BASE_URL,
        "any_path": any_path,
        "lock": lock,
    }
