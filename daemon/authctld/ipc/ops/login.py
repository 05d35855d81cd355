"""Operations for a login."""

import contextlib
from typing import Any

from authctl.common.messages import Empty
from authctl.common.messages import profiles as messages
from authctl.common.messages.lookup import ProfileStatus
from authctl.errors import AuthctlError
from authctld.base.secret import Secret
from authctld.ipc.operations import handles
from authctld.ipc.request import Request


@handles(messages.login_which)
async def which(
    request: Request,
    *,
    profile: str | None = None,
    cwd: str | None = None,
    grant: str | None = None,
) -> messages.Named:
    """The profile that a bare `authctl login` means."""
    credentials = request.credentials
    logins = [
        name for name, each in credentials.config.current.profiles.items() if each.kind == "oauth"
    ]
    with contextlib.suppress(AuthctlError):
        active = credentials.profile(
            (await request.choice(profile, cwd, grant, remember=False)).profile
        )
        logins = [name for name in (active.name, *active.depends_on) if name in logins] or logins
    if len(logins) != 1:
        message = "name a profile, or pass --client-id with --issuer or --provider"
        raise AuthctlError("bad_input", message, "authctl login --help")
    return {"name": logins[0]}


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
async def paste(request: Request, *, name: str, url: str, text: str) -> Empty:
    await request.credentials.logins.get(name, url).paste(text)
    return {}


@handles(messages.login_wait, "change", action="login")
async def wait(request: Request, *, name: str, url: str) -> messages.LoggedIn:
    await request.credentials.logins.get(name, url).result()
    return {"profile": await request.row(name)}


@handles(messages.login_cancel)
async def cancel(request: Request, *, name: str, url: str) -> Empty:
    await request.credentials.logins.get(name, url).cancel()
    return {}


@handles(messages.login_agree, "change")
async def agree(request: Request, *, name: str, yes: bool = False) -> ProfileStatus:
    """For a token that turned out to be a subscription's only when it came."""
    await request.credentials.agree(name, agreed=yes)
    return await request.row(name)
