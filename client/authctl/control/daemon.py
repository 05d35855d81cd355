"""Stop or restart the daemon."""

import time
from collections.abc import Callable

from authctl.common.messages.daemon import STOP_WAIT, daemon_calls, daemon_restart, daemon_stop
from authctl.connection import TIMEOUT, call_if_running, send
from authctl.errors import AuthctlError
from authctl.spawn import store_holder

_PATIENCE = 140.0  # it finishes a refresh first


def end(
    say: Callable[[str], None], force: bool = False, wait: float = STOP_WAIT, restart: bool = False
) -> bool:
    """Return once its calls have ended, and for a stop, the store is free. False if none ran."""
    op, fields = daemon_restart if restart else daemon_stop, {"force": force, "wait": wait}
    try:
        if (calls := call_if_running(daemon_calls)["calls"]) and wait:
            say(f"Waiting up to {wait:g} s for calls in flight: {', '.join(calls)}")
        ended = send(op, fields, start=False, timeout=wait + 2 * TIMEOUT)
    except AuthctlError as error:
        if error.code == "not_running":
            return False
        raise
    if ended["cut"]:
        say(f"authctl: warning: calls cut off after {wait:g} s: {', '.join(ended['cut'])}")
    for loss in ended["lost"]:
        say(f"authctl: warning: this is lost: {loss}")
    for gap in ended.get("unpublished", ()):
        say(f"authctl: warning: {gap}. It is sent when the daemon runs here again")
    deadline = time.monotonic() + _PATIENCE
    # The lock, not the pid: a process that has ended keeps its pid until its parent collects it.
    while not restart and store_holder() in (ended["pid"], 0):
        if time.monotonic() > deadline:
            raise AuthctlError("timeout", f"the daemon (pid {ended['pid']}) has not stopped yet")
        time.sleep(0.02)
    return True
