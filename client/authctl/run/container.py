"""What a container needs to reach the proxy."""

import contextlib
import os
import shlex
from pathlib import Path

from authctl.common import files
from authctl.errors import AuthctlError
from authctl.run import relay

_INSIDE = "/run/authctl"


def prepare(socket_path: str, port: int) -> dict[str, str]:
    """Put the relay beside the socket, and say how to use both."""
    folder = os.path.dirname(socket_path)
    with contextlib.suppress(AuthctlError):  # the token must still be shown, and socat still works
        files.write(f"{folder}/relay.py", Path(relay.__file__).read_bytes(), 0o600)
    socket = f"{_INSIDE}/{os.path.basename(socket_path)}"
    return {
        # The folder, because a restart replaces the socket. Read-only, or the container could too.
        "volume": f"{folder}:{_INSIDE}:ro",
        "user": f"{os.geteuid()}:{os.getegid()}",
        "socket": socket,
        "relay": f"python3 {_INSIDE}/relay.py {port}",
        "socat": f"socat TCP-LISTEN:{port},bind=127.0.0.1,fork,reuseaddr UNIX-CONNECT:{socket}",
    }


def instructions(needs: dict[str, str]) -> str:
    return f"""
Save those three lines as grant.env, then:

  docker run --env-file grant.env --user {needs["user"]} \\
    --volume {shlex.quote(needs["volume"])} \\
    IMAGE sh -c '{needs["relay"]} && exec TOOL'

The relay opens the port inside the container. In an image without Python:

  {needs["socat"]} &

A tool that can use a Unix socket needs neither: {needs["socket"]}"""
