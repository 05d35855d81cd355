"""The operation behind `authctl log`."""

from itertools import accumulate

from authctl.common import wire
from authctl.common.messages import log as messages
from authctl.errors import AuthctlError
from authctld.activity.file import Query
from authctld.ipc.operations import handles
from authctld.ipc.request import Request

_MAX_ROWS = 700  # about what fits in a frame
_ROOM = wire.MAX_FRAME - 8192


@handles(messages.log_read)
async def read(
    request: Request,
    *,
    since: float = 0.0,
    profile: str | None = None,
    event: messages.Event | None = None,
    after: int = 0,
    last: int | None = None,
) -> messages.LogPage:
    if not (0 <= since < 1e12 and 0 <= after < 2**63 and 0 <= (last or 0) < 2**63):
        raise AuthctlError("bad_request", "since, after or last is out of range")
    log, profile = request.parts.log, profile and ascii(profile)[1:-1]
    rows = await log.read(Query(since, profile, event, after, last), _MAX_ROWS)
    fit = rows[: sum(size < _ROOM for size in accumulate(len(line) + 1 for _, line in rows))]
    return {
        "lines": "".join(f"{line}\n" for _, line in fit),
        "after": fit[-1][0] if fit else after,
        "more": len(rows) == _MAX_ROWS or len(fit) < len(rows),
        "enabled": log.enabled,
        "warning": next((problem.message for problem in log.problems()), None),
    }
