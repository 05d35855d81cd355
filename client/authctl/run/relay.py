"""Carry TCP connections on loopback to the proxy's Unix socket.

This file is also copied for containers, so it uses the standard library of Python 3.8 alone.
`python3 relay.py PORT` returns once the port is open, and goes on in the background.
"""

from __future__ import annotations

import contextlib
import json
import os
import socket
import sys
import threading
import time

_CHUNK = 256 * 1024
_PATIENCE = 15.0  # for a daemon that is restarting
_LINGER = 5.0


def listen(port: int = 0) -> socket.socket:
    return socket.create_server(("127.0.0.1", port), backlog=4096)


def accept(listener: socket.socket, path: str) -> None:
    """Start to relay the next connection."""
    try:
        tool, _ = listener.accept()
        tool.setblocking(True)
        threading.Thread(target=_carry, args=(tool, path), daemon=True).start()
    except (OSError, RuntimeError):  # out of descriptors or threads, for now
        time.sleep(0.1)


def _carry(tool: socket.socket, path: str) -> None:
    with tool, contextlib.suppress(OSError):
        tool.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        if (proxy := _connect(path)) is None:
            _reply_unavailable(tool)
            return
        with proxy:
            upward = threading.Thread(target=_send_up, args=(tool, proxy), daemon=True)
            upward.start()
            _copy(proxy, tool)
            upward.join(_LINGER)
            for sock in (tool, proxy):
                with contextlib.suppress(OSError):
                    sock.shutdown(socket.SHUT_RDWR)
            upward.join()


def _connect(path: str) -> socket.socket | None:
    deadline = time.monotonic() + _PATIENCE
    while True:
        sock = socket.socket(socket.AF_UNIX)
        if sock.connect_ex(path) == 0:
            return sock
        sock.close()
        if time.monotonic() > deadline:
            return None
        time.sleep(0.1)


def _send_up(tool: socket.socket, proxy: socket.socket) -> None:
    _copy(tool, proxy)
    _drain(tool)


def _copy(source: socket.socket, sink: socket.socket) -> None:
    with contextlib.suppress(OSError):
        while data := source.recv(_CHUNK):
            sink.sendall(data)
    with contextlib.suppress(OSError):
        sink.shutdown(socket.SHUT_WR)


def _drain(tool: socket.socket) -> None:
    """Closing with a request unread would reset the connection, and lose the reply with it."""
    with contextlib.suppress(OSError):
        while tool.recv(_CHUNK):
            pass


def _reply_unavailable(tool: socket.socket) -> None:
    fix = "authctl status"
    message = f"authctl: the daemon is not running on the host. Run: {fix}"
    error = {"type": "api_error", "message": message, "code": "not_running", "fix": fix}
    body = json.dumps({"type": "error", "error": error}).encode()
    tool.settimeout(_LINGER)
    tool.sendall(
        b"HTTP/1.1 503 Service Unavailable\r\ncontent-type: application/json\r\n"
        b"connection: close\r\ncontent-length: %d\r\n\r\n%b" % (len(body), body)
    )
    tool.shutdown(socket.SHUT_WR)
    _drain(tool)


def _main() -> None:
    if len(sys.argv) != 2 or not sys.argv[1].isdecimal():
        sys.exit("usage: python3 relay.py PORT")
    try:
        listener = listen(int(sys.argv[1]))
    except (OSError, OverflowError) as error:
        sys.exit(f"relay.py: {error}")
    if os.fork() == 0:
        os.setsid()  # Ctrl-C is meant for the tool
        for descriptor in (0, 1, 2):
            os.dup2(os.open(os.devnull, os.O_RDWR), descriptor)
        while True:
            accept(listener, os.path.join(os.path.dirname(os.path.abspath(__file__)), "proxy.sock"))


if __name__ == "__main__":
    _main()
