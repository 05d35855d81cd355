"""Operations on a gateway's secret headers and parameters."""

from authctl.common.messages import Empty
from authctl.common.messages import profiles as messages
from authctld.credentials.kinds.records import Part
from authctld.credentials.profiles import gateways
from authctld.ipc.operations import handles
from authctld.ipc.request import Request


@handles(messages.gateway_plan)
async def plan(request: Request, *, name: str, part: Part, key: str) -> messages.GatewayPlan:
    """The checks of `set` that need no secret, so that nobody types one in vain."""
    key = gateways.clean_name(part, key)
    gateways.other_secrets(request.parts.profiles, name, part, key)
    return {"key": key}


@handles(messages.gateway_set)
async def set_value(
    request: Request, *, name: str, part: Part, key: str, secret: str
) -> messages.GatewaySet:
    key, value = gateways.clean_name(part, key), gateways.clean_value(secret)
    return {"origin": await gateways.set_value(request.parts.profiles, name, part, key, value)}


@handles(messages.gateway_unset)
async def unset(request: Request, *, name: str, part: Part, key: str) -> Empty:
    await gateways.unset(request.parts.profiles, name, part, gateways.clean_name(part, key))
    return {}
