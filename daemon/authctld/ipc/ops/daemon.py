"""Operations on the daemon itself."""

import os

from authctl.common.messages import daemon as messages
from authctl.errors import AuthctlError
from authctld.base import programs
from authctld.base.handover import handover, own_command, until
from authctld.ipc.operations import handles
from authctld.ipc.request import Parts, Request

_LAST_OPERATIONS = 10.0  # for other clients of the socket, once the proxy is quiet
_CHECK_TIMEOUT = 90.0


@handles(messages.daemon_calls)
async def calls(request: Request) -> messages.Calls:
    return {"calls": request.parts.proxy.server.in_flight()}


@handles(messages.daemon_stop)
async def stop(
    request: Request, *, force: bool = False, wait: float = messages.STOP_WAIT
) -> messages.Stopping:
    parts = request.parts
    await _unsaved(parts, force)
    stopping = await _drain(parts, force, wait, stopping=True)
    if sharing := parts.profiles.sharing:
        stopping["unpublished"] = await sharing.unpublished()
    handover.leaving = False
    parts.stop()
    return stopping


@handles(messages.daemon_restart)
async def restart(
    request: Request, *, force: bool = False, wait: float = messages.RESTART_WAIT
) -> messages.Stopping:
    parts = request.parts
    await _unsaved(parts, force)
    await _check_installed_code()
    if parts.proxy.server.draining:
        raise AuthctlError("stopping", "the daemon is stopping or restarting already")
    stopping = await _drain(parts, force, wait, stopping=False)
    await until(lambda: len(handover.busy) <= 1, _LAST_OPERATIONS)
    if parts.proxy.server.stopping:
        raise AuthctlError("stopping", "the daemon was told to stop meanwhile")
    if others := len(handover.busy) - 1:
        stopping["cut"].append(f"{others} on the daemon's own socket, such as a login")
    handover.leaving, handover.key = True, parts.store.key_material()
    parts.stop()
    return stopping


async def _drain(parts: Parts, force: bool, wait: float, *, stopping: bool) -> messages.Stopping:
    if not 0 <= wait <= messages.LONGEST_WAIT:
        message = f"the time to wait must be from 0 to {messages.LONGEST_WAIT:.0f} s"
        raise AuthctlError("bad_input", message)
    try:
        cut = await parts.proxy.server.drain(wait, stopping=stopping)
        return {"pid": os.getpid(), "lost": await _unsaved(parts, force), "cut": cut}
    except Exception:
        parts.proxy.server.resume()
        raise


async def _unsaved(parts: Parts, force: bool) -> list[str]:
    problems = [*await parts.unsaved(), await parts.traffic.save()]
    lost = [each.message for each in problems if each]
    if lost and not force:
        message = f"the daemon keeps running, because it holds what is not saved: {'; '.join(lost)}"
        raise AuthctlError("not_saved", f"{message}. Fix that, or pass --force to lose it")
    return lost


async def _check_installed_code() -> None:
    """A half-finished upgrade must not take down a daemon that works."""
    try:
        done = await programs.run([*own_command(), "--check"], _CHECK_TIMEOUT, cwd=".")
    except AuthctlError as error:
        raise error.about("the daemon keeps running, because a new one does not load") from None
    if done.returncode:
        message = (
            f"the daemon keeps running, because authctl no longer loads under {own_command()[0]}. "
            "Install it again, or if it has moved, stop the daemon and use the new one"
        )
        raise AuthctlError("failed", message)
