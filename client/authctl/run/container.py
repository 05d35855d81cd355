"""What a container needs to reach the proxy."""

import contextlib
import os
import shlex
import sys
from pathlib import Path

from authctl.common import files
from authctl.errors import AuthctlError
from authctl.run import relay

_INSIDE = "/run/authctl"
_DOCKER = "\nSave those lines as grant.env, then:\n\n  docker run --env-file grant.env"


def host() -> str:
    """Return the host in a container's base URL.

    On a Mac, containers run in a virtual machine, and a mounted folder carries no socket. But that
    machine has a name for the Mac's loopback address.
    """
    return "host.docker.internal" if sys.platform == "darwin" else "127.0.0.1"


def prepare(socket_path: str, port: int) -> dict[str, str]:
    """Put the relay beside the socket, and say how to use both. A Mac needs neither."""
    if host() != "127.0.0.1":
        return {}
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
    if not needs:
        return f"{_DOCKER} IMAGE TOOL"
    return f"""{_DOCKER} --user {needs["user"]} \\
    --volume {shlex.quote(needs["volume"])} \\
    IMAGE sh -c '{needs["relay"]} && exec TOOL'

The relay opens the port inside the container. In an image without Python:

  {needs["socat"]} &

A tool that can use a Unix socket needs neither: {needs["socket"]}"""
