"""The operation by which a sandbox's network writes to the activity log."""

from authctl.common.messages import network as messages
from authctld.activity.log import Entry
from authctld.ipc.operations import handles
from authctld.ipc.request import Request

_MAX_HOST = 300


@handles(messages.network_tried)
async def tried(request: Request, *, grant: str, host: str, allowed: bool) -> None:
    run = request.parts.proxy.grants.named(grant)
    action = "allow" if allowed else "refuse"
    entry = Entry("network", run.profile, None, action, run.id, run.terms.tool)
    request.parts.log.add(entry._replace(host=host[:_MAX_HOST]))
