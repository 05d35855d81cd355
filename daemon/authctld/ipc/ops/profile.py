"""Operations that add, choose, check and remove profiles."""

from typing import Any, Unpack

from authctl.common.messages import Selection
from authctl.common.messages import profiles as messages
from authctl.common.messages.lookup import Verdict
from authctl.errors import AuthctlError
from authctld.base.secret import Secret
from authctld.credentials import Caller
from authctld.ipc.operations import handles
from authctld.ipc.request import Request


@handles(messages.profile_add, "change")
async def add(
    request: Request,
    *,
    name: str,
    kind: str | None = None,
    secret: str | None = None,
    settings: dict[str, Any] | None = None,
    replace: bool = False,
    check: bool = False,
    yes: bool = False,
) -> messages.Added:
    """Add a profile with these config keys. `secret` is as pasted, if its kind stores one."""
    request.check_settings(name, settings or {})
    pasted = None if secret is None else Secret(secret)
    return await request.credentials.add(
        name, kind, pasted, settings or {}, request.peer, replace=replace, check=check, agreed=yes
    )


@handles(messages.profile_plan)
async def plan(
    request: Request, *, name: str, kind: str | None = None, replace: bool = False
) -> messages.AddPlan:
    """Make the checks of `add` that need no secret, so that nobody types one in vain."""
    return request.credentials.plan_add(name, kind, replace)


@handles(messages.profile_use, "change")
async def use(request: Request, *, name: str, folder: str | None = None, yes: bool = False) -> bool:
    before = request.parts.config.current
    await request.credentials.use(name, folder, agreed=yes)
    if folder:
        request.parts.proxy.grants.payers.bindings.forget(folder)
    return request.parts.config.current != before


@handles(messages.profile_refresh, "change")
async def refresh(request: Request, **fields: Unpack[Selection]) -> messages.Refreshed:
    return await request.credentials.refresh((await request.choice(fields)).profile)


@handles(messages.profile_probe)
async def probe(request: Request, *, name: str) -> Verdict:
    return await request.credentials.probe(name)


@handles(messages.profile_trust, "change")
async def trust(request: Request, *, name: str) -> messages.Trusted:
    return await request.credentials.trust(name)


@handles(messages.profile_warm)
async def warm(request: Request, *, name: str) -> None:
    """Raise unless a tool could use the profile now. No secret is shown."""
    await request.credentials.signer(name, Caller("proxy"))
    if (await request.credentials.status(name))[name].is_rejected:
        raise AuthctlError("rejected", f"{name}: the API refused its credential (401)")


@handles(messages.profile_logout, "change")
async def logout(request: Request, *, name: str, yes: bool = False) -> messages.LoggedOut:
    done = await request.credentials.logout(name, agreed=yes)
    await request.credentials.status()  # it waits until each has dropped what it had cached
    return done


@handles(messages.profile_remove, "change")
async def remove(request: Request, *, name: str, yes: bool = False) -> messages.LoggedOut:
    done, bound = await request.credentials.remove(name, agreed=yes), request.parts.config.current
    done["folders"] = [folder for folder, each in bound.folders.items() if each == name][:50]
    return done


@handles(messages.profile_set, "change")
async def set_keys(request: Request, *, name: str, settings: dict[str, Any]) -> list[str]:
    """Set a profile's config keys. Nil removes one."""
    credentials = request.credentials
    credentials.profile(name)
    request.check_settings(name, settings)
    await credentials.configure(
        {("profiles", name, *k.split(".", 1)): v for k, v in settings.items()}
    )
    return [str(p) for p in credentials.problems() if p.code == "needs_approval"]


@handles(messages.profile_rename, "change")
async def rename(request: Request, *, name: str, to: str) -> None:
    async def move_users() -> None:
        await request.parts.proxy.grants.move_all(name, to)
        await request.parts.admission.rename_profile(name, to)
        if request.credentials.needs_sharing():
            await request.parts.bill.carry_over(name, to)

    await request.credentials.rename(name, to, move_users)


@handles(messages.profile_configure, "change")
async def configure(request: Request, *, changes: list[list[Any]]) -> None:
    """`changes` is a list of [path, value], where a path is a list of keys and nil deletes."""
    await request.credentials.configure({tuple(path): value for path, value in changes})
