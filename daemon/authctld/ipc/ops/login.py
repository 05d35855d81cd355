"""Operations for a login."""

from typing import Any

from authctl.common.messages import profiles as messages
from authctld.base.secret import Secret
from authctld.ipc.operations import handles
from authctld.ipc.request import Request


@handles(messages.login_start)
async def start(
    request: Request,
    *,
    name: str,
    settings: dict[str, Any] | None = None,
    client_secret: str | None = None,
    device: bool = False,
    yes: bool = False,
) -> messages.LoginStarted:
    secret = None if client_secret is None else Secret(client_secret)
    return await request.credentials.logins.start(
        name, settings or {}, secret, request.peer, device=device, agreed=yes
    )


@handles(messages.login_paste)
async def paste(request: Request, *, name: str, url: str, text: str) -> None:
    await request.credentials.logins.get(name, url).paste(text)


@handles(messages.login_wait, "change", action="login")
async def wait(request: Request, *, name: str, url: str) -> messages.LoggedIn:
    await request.credentials.logins.get(name, url).result()
    return {"profile": await request.row(name)}


@handles(messages.login_cancel)
async def cancel(request: Request, *, name: str, url: str) -> None:
    await request.credentials.logins.get(name, url).cancel()
