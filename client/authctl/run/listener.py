"""Have the daemon serve a listening socket of ours.

We keep the socket open, so no other program can take the tool's port, and connections wait in its
queue while the daemon restarts. The daemon's end is in authctld/proxy/service.py.
"""

import contextlib
import os
import select
import socket
import threading

from authctl.common.messages.grants import grant_socket
from authctl.connection import call
from authctl.errors import AuthctlError
from authctl.run import relay


def share(listener: socket.socket, proxy_socket: str) -> None:
    """Returns at once. `listener` may belong to another network namespace."""
    # Not in the thread: a quick tool may have ended, and `listener` been closed, before it runs.
    listener.setblocking(False)
    connections = select.poll()
    connections.register(listener, select.POLLIN)
    arguments = (listener, connections, proxy_socket)
    threading.Thread(target=_keep_served, args=arguments, daemon=True).start()


def _keep_served(listener: socket.socket, connections: "select.poll", proxy_socket: str) -> None:
    path = f"{os.path.dirname(proxy_socket)}-run.sock"
    _lend(listener, path)
    # A daemon that has stopped stays down until the tool needs it.
    while connections.poll() and listener.fileno() >= 0:
        if not _lend(listener, path):
            _wake()
            if not _lend(listener, path):
                relay.accept(listener, proxy_socket)  # which tells the tool if no daemon comes


def _lend(listener: socket.socket, path: str) -> bool:
    """Blocks for as long as the daemon serves `listener`. False if it did not take it."""
    taken = False
    with contextlib.suppress(OSError), socket.socket(socket.AF_UNIX) as daemon:
        daemon.connect(path)
        socket.send_fds(daemon, [b"1"], [listener.fileno()])
        if taken := daemon.recv(1) == b"1":
            daemon.recv(1)
    return taken


def _wake() -> None:
    for _ in range(3):
        try:
            call(grant_socket)
        except AuthctlError as error:
            if error.code == "disconnected":  # we reached a daemon just as it stopped
                continue
        return
