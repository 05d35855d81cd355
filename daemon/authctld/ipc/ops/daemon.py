"""Operations on the daemon itself."""

import os
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

import trio

from authctl.common.messages import daemon as messages
from authctl.common.places import edit_command
from authctl.errors import AuthctlError
from authctld.base import programs
from authctld.base.handover import handover, own_command, until
from authctld.ipc.operations import handles
from authctld.ipc.request import Parts, Request

_LAST_OPERATIONS = 10.0  # for other clients of the socket, once the proxy is quiet
_LAST_RENEWAL = 40.0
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
    async with _drained(parts, wait, stopping=True) as stopping:
        if parts.credentials.needs_sharing():
            stopping["unpublished"] = await parts.credentials.sharing.unpublished()
            if problem := await parts.bill.publish():
                stopping["unpublished"].append(problem.message)
        stopping["lost"] = await _unsaved(parts, force)
    handover.leaving = False
    parts.stopping.set()
    return stopping


@handles(messages.daemon_restart)
async def restart(
    request: Request, *, force: bool = False, wait: float = messages.RESTART_WAIT
) -> messages.Stopping:
    parts = request.parts
    await _unsaved(parts, force)
    await _check_next_daemon(parts)
    if parts.proxy.server.draining:
        raise AuthctlError("stopping", "the daemon is stopping or restarting already")
    async with _drained(parts, wait, stopping=False) as stopping:
        await until(lambda: len(handover.busy) <= 1, _LAST_OPERATIONS)
        stopping["lost"] = await _unsaved(parts, force)
    if parts.proxy.server.stopping:
        raise AuthctlError("stopping", "the daemon was told to stop meanwhile")
    if others := len(handover.busy) - 1:
        stopping["cut"].append(f"{others} on the daemon's own socket, such as a login")
    handover.leaving, handover.key = True, parts.credentials.key_for_restart()
    parts.stopping.set()
    return stopping


@asynccontextmanager
async def _drained(
    parts: Parts, wait: float, *, stopping: bool
) -> AsyncIterator[messages.Stopping]:
    """Let the proxy's calls finish. If the block raises, the proxy takes calls again."""
    if not 0 <= wait <= messages.LONGEST_WAIT:
        message = f"the time to wait must be from 0 to {messages.LONGEST_WAIT:.0f} s"
        raise AuthctlError("bad_input", message)
    try:
        cut = await parts.proxy.server.drain(wait, stopping=stopping)
        yield {"pid": os.getpid(), "lost": [], "cut": cut}
    except Exception:
        parts.proxy.server.resume()
        raise


async def _unsaved(parts: Parts, force: bool) -> list[str]:
    """Return what a stop would lose, or without `force`, raise if there is any."""
    deadline = trio.current_time() + (0 if force else _LAST_RENEWAL)
    while True:
        # Whether a renewal's result can be saved is known only once it has ended.
        await until(lambda: not handover.spending, max(deadline - trio.current_time(), 0))
        problems = [await parts.admission.save(), *await parts.credentials.unsaved()]
        if not handover.spending or trio.current_time() >= deadline:
            break
    lost = [each.message for each in problems if each]
    if handover.spending and not force:
        lost.append(f"the renewal of {', '.join(sorted(handover.spending))} has no reply yet")
    if lost and not force:
        message = f"the daemon keeps running, because it holds what is not saved: {'; '.join(lost)}"
        advice = "Fix that, or lose it with `authctl stop --force`"
        raise AuthctlError("not_saved", f"{message}. {advice}")
    return lost


async def _check_next_daemon(parts: Parts) -> None:
    """Raise unless a new daemon would load, since an upgrade or the config may be broken."""
    try:
        done = await programs.run([*own_command(), "--check"], _CHECK_TIMEOUT, cwd=".")
    except AuthctlError as error:
        raise error.about("the daemon keeps running, because a new one does not load") from None
    if done.returncode and (problem := done.stdout.decode(errors="replace").strip()):
        message = f"the daemon keeps running, because a new one cannot use the config {problem}"
        raise AuthctlError("bad_config", message, edit_command(parts.config.path))
    if done.returncode:
        message = (
            f"the daemon keeps running, because authctl no longer loads under {own_command()[0]}. "
            "Install it again, or if it has moved, stop the daemon and use the new one"
        )
        raise AuthctlError("failed", message)
