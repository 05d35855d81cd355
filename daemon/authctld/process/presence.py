"""Put the daemon's folder, locks and sockets back when something deletes them."""

import math
import os
import signal
from collections.abc import Callable
from pathlib import Path

import trio

from authctl.common import places
from authctl.errors import AuthctlError
from authctld.base.listener import SocketFile
from authctld.base.log import log
from authctld.base.tasks import Bell
from authctld.base.watch import Watcher
from authctld.process.startup import Lock

_TRY_AGAIN = 1.0


async def keep(
    control: SocketFile, locks: list[Lock], proxy_socket: Callable[[], str], watcher: Watcher
) -> None:
    """Return when the daemon should stop. `proxy_socket` listens again if its file is gone."""
    if places.is_standalone():
        await trio.lowlevel.wait_readable(0)  # its `run` has ended
        signal.raise_signal(signal.SIGTERM)  # so that it saves and publishes as in any stop
        await trio.sleep_forever()
    changed, failed = Bell(), False
    paths = [control.path, *(lock.path for lock in locks)]
    watcher.watch(paths, changed.ring, urgent=False)
    while not (reason := _reason_to_stop(control)):
        try:
            places.ensure_private(places.state_dir())
            is_locked = [lock.take() for lock in locks]
            control.mend()
            watcher.watch([*paths, proxy_socket()], changed.ring, urgent=False)
            failed = not all(is_locked)
        except (AuthctlError, OSError) as error:
            if not failed:
                log.warning("cannot put the daemon's files back: %s", error)
            failed = True
        await changed.wait(_TRY_AGAIN if failed else math.inf)
    log.warning("stopping, because %s", reason)


def _reason_to_stop(control: SocketFile) -> str | None:
    if control.is_replaced():  # as a service does when it starts
        return "another socket has replaced the daemon's"
    # A scratch home that was thrown away, or a volume that is gone, must not be made again.
    above = Path(places.state_dir()).parent if os.environ.get("AUTHCTL_HOME") else Path.home()
    return None if os.path.isdir(above) else f"{above} is gone"
