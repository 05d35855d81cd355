"""Operations that share a profile among machines."""

from authctl.common.messages import Empty
from authctl.common.messages import fleet as messages
from authctld.credentials.sharing import Fleet, fleet_of
from authctld.ipc.operations import handles
from authctld.ipc.request import Request


def fleet(request: Request) -> Fleet:
    return fleet_of(request.parts.profiles, request.parts.traffic, request.parts.nursery)


@handles(messages.fleet_plan)
async def plan(request: Request, *, name: str) -> messages.SharePlan:
    profiles, settings = request.parts.profiles, fleet(request).vault.settings
    if not (is_shared := profiles.shared(name) is not None):
        fleet(request).check_shareable(name)
    profile = profiles.get(name)
    return {
        "place": f"{settings.mount}/{settings.path} in {settings.url}",
        "shared": is_shared,
        "staying": [*profile.headers, *profile.params],
    }


@handles(messages.fleet_share)
async def share(request: Request, *, name: str) -> messages.Shared:
    async def permit() -> str:
        reveal = request.parts.reveal
        await reveal.permit(name, request.peer, "share")
        return reveal.level(name)

    return {"new": await fleet(request).share(name, permit)}


@handles(messages.fleet_offer)
async def offer(request: Request, *, name: str, replace: bool = False) -> messages.Offer:
    found = await fleet(request).offer(name, replace=replace)
    content = found.entry.content
    return {
        "kind": content.terms.kind,
        "origins": found.origins,
        "limits": content.limits,
        "digest": found.digest,
    }


@handles(messages.fleet_join)
async def join(
    request: Request, *, name: str, digest: str, replace: bool = False, yes: bool = False
) -> Empty:
    await fleet(request).join(name, digest, replace=replace, agreed=yes)
    return {}


@handles(messages.fleet_leave)
async def leave(request: Request, *, name: str, force: bool = False) -> messages.Left:
    kept = await fleet(request).leave(name, force=force)
    await request.parts.broker.status()  # it waits until each has dropped what it had cached
    return {"kept": kept and request.parts.profiles.records.secrets.get(name) is not None}
