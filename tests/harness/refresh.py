"""A refresh that is held between the rotation and its reply."""

import contextlib
import socket
import threading

from authctl.common import places, wire
from authctl.standin import Reply
from harness.home import wait_for


@contextlib.contextmanager
def refresh_in_flight(standin, name="sso"):
    """The block begins once the server has rotated. The reply is sent when it ends."""
    standin.script("/v1/oauth/token", Reply.held(release := threading.Event()))
    with socket.socket(socket.AF_UNIX) as client:
        client.connect(places.socket_path())
        client.sendall(wire.encode({"v": 1, "op": "profile.refresh", "profile": name}))
        wait_for(lambda: standin.counts["refreshes"])
        try:
            yield
        finally:
            release.set()
