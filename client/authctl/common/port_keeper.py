"""A small process that holds the standing grants' port from one daemon's end to the next's start.

Otherwise any user of the machine could listen there, and be sent the grants and the prompts.
"""

import contextlib
import os
import socket
import subprocess
import sys

from authctl.common import places
from authctl.errors import AuthctlError

_SOCKET = "port.sock"
# It holds no secret, and closes each connection unread. It gives the port to the first process
# that connects to its Unix socket, and ends if that socket or the port's note is deleted.
_PROGRAM = """# authctl's port keeper
import contextlib, os, select, socket, sys
port, successors = socket.socket(fileno=0), socket.socket(fileno=1)
while os.path.exists(path := successors.getsockname()) and os.path.exists(sys.argv[1]):
    if successors in select.select([port, successors], [], [], 2)[0]:
        successor = successors.accept()[0]
        os.unlink(path)
        socket.send_fds(successor, [b"1"], [0])
        port.close()
        break
    with contextlib.suppress(OSError):
        port.accept()[0].close()
"""


def start(port: socket.socket, note: str) -> None:
    """Leave `port` with a new keeper, which lasts for as long as the file `note`."""
    with contextlib.suppress(FileNotFoundError):
        os.unlink(path := places.state_socket(_SOCKET))
    port.setblocking(False)
    with socket.create_server(path, family=socket.AF_UNIX) as successors:
        subprocess.Popen(
            [sys.executable, "-I", "-S", "-c", _PROGRAM, note],
            stdin=port.fileno(),
            stdout=successors.fileno(),
            stderr=subprocess.DEVNULL,
            cwd="/",
            env={name: value for name, value in os.environ.items() if "LIBRARY_PATH" in name},
            start_new_session=True,
        )


def take() -> list[socket.socket]:
    """End the keeper, if there is one, and return its port. Closing that frees the port."""
    found = []
    with contextlib.suppress(OSError, AuthctlError), socket.socket(socket.AF_UNIX) as keeper:
        keeper.settimeout(10)
        keeper.connect(places.state_socket(_SOCKET))
        for descriptor in socket.recv_fds(keeper, 1, 1)[1]:
            os.set_inheritable(descriptor, False)
            found.append(socket.socket(fileno=descriptor))
        keeper.recv(1)  # until it has closed its own copy
    return found
