"""A small process that holds the standing grants' port from one daemon's end to the next's start.

Otherwise any user of the machine could listen there, and be sent the grants and the prompts.
"""

import contextlib
import json
import os
import socket
import subprocess
import sys

from authctl.common import places
from authctl.errors import AuthctlError

_SOCKET = "port.sock"
_FIX = "authctl status"
_ERROR = {"type": "api_error", "code": "not_running", "fix": _FIX}
_ERROR["message"] = f"authctl: the daemon has been stopped. Run: {_FIX}"
# It holds no secret, and answers 503 to any request, which it drops. It gives the port to the
# first process that connects to its Unix socket, and ends if that or the port's note is deleted.
_PROGRAM = r"""# authctl's port keeper
import contextlib, os, select, socket, sys, threading
port, successors = socket.socket(fileno=0), socket.socket(fileno=1)
head = "HTTP/1.1 503 Service Unavailable\r\ncontent-type: application/json\r\nconnection: close\r\n"
reply = f"{head}content-length: {len(sys.argv[2])}\r\n\r\n{sys.argv[2]}".encode()

def refuse(tool):
    with tool, contextlib.suppress(OSError):
        tool.settimeout(5)
        tool.recv(65536)
        tool.sendall(reply)
        while tool.recv(65536):  # closing on unread bytes would reset the connection
            pass

while os.path.exists(path := successors.getsockname()) and os.path.exists(sys.argv[1]):
    if successors in select.select([port, successors], [], [], 2)[0]:
        successor = successors.accept()[0]
        os.unlink(path)
        socket.send_fds(successor, [b"1"], [0])
        port.close()
        break
    with contextlib.suppress(OSError, RuntimeError):
        tool = port.accept()[0]
        if threading.active_count() < 64:
            threading.Thread(target=refuse, args=[tool], daemon=True).start()
        else:
            tool.close()
"""


def start(port: socket.socket, note: str) -> None:
    """Leave `port` with a new keeper, which lasts for as long as the file `note`."""
    with contextlib.suppress(FileNotFoundError):
        os.unlink(path := places.state_socket(_SOCKET))
    port.setblocking(False)
    body = json.dumps({"type": "error", "error": _ERROR})
    with socket.create_server(path, family=socket.AF_UNIX) as successors:
        subprocess.Popen(
            [sys.executable, "-I", "-S", "-c", _PROGRAM, note, body],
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
