"""Operations that share a profile among machines."""

from authctl.common.messages import Empty
from authctl.common.messages import fleet as messages
from authctld.ipc.operations import handles
from authctld.ipc.request import Request


@handles(messages.fleet_plan)
async def plan(request: Request, *, name: str) -> messages.SharePlan:
    return request.credentials.sharing.plan(name)


@handles(messages.fleet_share, "change")
async def share(request: Request, *, name: str) -> messages.Shared:
    is_new = await request.credentials.sharing.share(name, request.peer)
    request.parts.bill.soon()
    return {"new": is_new}


@handles(messages.fleet_offer)
async def offer(request: Request, *, name: str, replace: bool = False) -> messages.Offer:
    return await request.credentials.sharing.offer(name, replace=replace)


@handles(messages.fleet_join, "change")
async def join(
    request: Request, *, name: str, digest: str, replace: bool = False, yes: bool = False
) -> Empty:
    await request.credentials.sharing.join(name, digest, replace=replace, agreed=yes)
    await request.parts.bill.exchange()
    return {}


@handles(messages.fleet_leave, "change")
async def leave(
    request: Request, *, name: str, force: bool = False, yes: bool = False
) -> messages.Left:
    await request.parts.bill.exchange()
    kept = await request.credentials.sharing.leave(name, force=force, agreed=yes)
    await request.credentials.status()  # it waits until each has dropped what it had cached
    return {"kept": kept}
