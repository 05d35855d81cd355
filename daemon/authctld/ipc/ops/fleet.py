"""Operations that share a profile among machines."""

from authctl.common.messages import fleet as messages
from authctld.ipc.operations import handles
from authctld.ipc.request import Request, as_problem


@handles(messages.fleet_plan)
async def plan(request: Request, *, name: str) -> messages.SharePlan:
    return request.credentials.sharing.plan(name)


@handles(messages.fleet_share, "change")
async def share(request: Request, *, name: str, yes: bool = False) -> messages.Shared:
    done = await request.credentials.sharing.share(name, request.peer, agreed=yes)
    await request.parts.bill.renew(name)
    return done


@handles(messages.fleet_offer)
async def offer(request: Request, *, name: str, replace: bool = False) -> messages.Offer:
    found = await request.credentials.sharing.offer(name, replace=replace)
    request.check_settings(name, {"budget": None, **found["limits"]})  # `join` needs its digest
    return found


@handles(messages.fleet_join, "change")
async def join(
    request: Request,
    *,
    name: str,
    digest: str,
    replace: bool = False,
    yes: bool = False,
    guest: bool = False,
) -> None:
    await request.parts.bill.withhold(name)
    await request.credentials.sharing.join(name, digest, replace=replace, agreed=yes, guest=guest)
    failure = (await request.parts.bill.exchange()).get(name)
    if failure and guest:  # a member has `status` to tell it, and a job would start from zero
        raise failure.about(f"what {name} has spent on other machines is unknown")


@handles(messages.fleet_publish)
async def publish(request: Request) -> messages.Published:
    """Send this machine's spending to the vault now, as `run` does before it returns."""
    is_sharing = request.credentials.needs_sharing()
    problem = await request.parts.bill.publish() if is_sharing else None
    return {"problem": as_problem(problem) if problem else None}


@handles(messages.fleet_leave, "change")
async def leave(
    request: Request, *, name: str, force: bool = False, yes: bool = False
) -> messages.Left:
    bill = request.parts.bill
    await bill.exchange()  # the last one does not read what the others have spent
    await bill.exchange(is_last=True)
    if kept := await request.credentials.sharing.leave(name, force=force, agreed=yes):
        await bill.carry_over(name)
    await request.credentials.status()  # it waits until each has dropped what it had cached
    return {"kept": kept}
