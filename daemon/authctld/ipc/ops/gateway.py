"""Operations on a gateway's secret headers and parameters."""

from authctl.common.messages import profiles as messages
from authctl.common.messages.profiles import Part
from authctld.base.secret import Secret
from authctld.ipc.operations import handles
from authctld.ipc.request import Request


@handles(messages.gateway_plan)
async def plan(request: Request, *, name: str, part: Part, key: str) -> str:
    """Make the checks of `set` that need no secret, so that nobody types one in vain."""
    return request.credentials.plan_gateway(name, part, key)


@handles(messages.gateway_set, "change")
async def set_value(request: Request, *, name: str, part: Part, key: str, secret: str) -> str:
    return await request.credentials.set_gateway(name, part, key, Secret(secret))


@handles(messages.gateway_unset, "change")
async def unset(request: Request, *, name: str, part: Part, key: str, yes: bool = False) -> None:
    await request.credentials.unset_gateway(name, part, key, agreed=yes)
