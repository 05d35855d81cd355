"""What systemd or launchd gives the daemon (sockets), and what systemd hears from it."""

import os
import socket
import sys
from typing import Any, NamedTuple

import trio

from authctl.common import hosts
from authctl.errors import AuthctlError
from authctld.base.handover import handover
from authctld.base.log import log

_FIRST_DESCRIPTOR = 3
_LAUNCHD_NAMES = (b"Control", b"Proxy")  # as in the agent's plist


class Inherited(NamedTuple):
    control: socket.socket | None
    proxy: list[socket.socket]


def inherit() -> Inherited:
    """Take the service manager's sockets. Neither they nor their variables reach a child."""
    if descriptors := handover.take("manager"):
        pass
    elif sys.platform == "darwin":
        import ctypes

        descriptors = from_launchd(ctypes.CDLL(None))
    else:
        descriptors = _from_systemd()
    sockets = [_listener(descriptor) for descriptor in descriptors]
    for sock in sockets:
        handover.keep("manager", sock.fileno())
    control = [sock for sock in sockets if sock.family == socket.AF_UNIX]
    if len(control) > 1:
        raise _unusable("more than one Unix socket")
    return Inherited(next(iter(control), None), [s for s in sockets if s not in control])


def _from_systemd() -> list[int]:
    pid, count = os.environ.get("LISTEN_PID"), os.environ.get("LISTEN_FDS", "")
    for name in ("LISTEN_PID", "LISTEN_PIDFDID", "LISTEN_FDS", "LISTEN_FDNAMES"):
        os.environ.pop(name, None)
    if pid != str(os.getpid()) or not (count.isdecimal() and len(count) < 4):
        return []  # they were meant for a parent
    return list(range(_FIRST_DESCRIPTOR, _FIRST_DESCRIPTOR + int(count)))


def from_launchd(libc: Any) -> list[int]:
    import ctypes

    descriptors: list[int] = []
    for name in _LAUNCHD_NAMES:
        array, count = ctypes.POINTER(ctypes.c_int)(), ctypes.c_size_t()
        # It fails if launchd did not start us, or has no socket of that name.
        if libc.launch_activate_socket(name, ctypes.byref(array), ctypes.byref(count)) == 0:
            descriptors += array[: count.value]
            libc.free(array)
    return descriptors


def _listener(descriptor: int) -> socket.socket:
    try:
        sock = socket.socket(fileno=descriptor)
    except OSError:
        raise _unusable(f"descriptor {descriptor}, which is no socket") from None
    sock.set_inheritable(False)
    # macOS cannot say whether a socket listens.
    listens = sys.platform == "darwin" or sock.getsockopt(socket.SOL_SOCKET, socket.SO_ACCEPTCONN)
    if sock.type != socket.SOCK_STREAM or not listens:
        raise _unusable("a socket that is not a listening stream")
    address = sock.getsockname()
    if sock.family == socket.AF_UNIX:
        if not isinstance(address, str):
            raise _unusable("an abstract socket, which has no permissions")
    elif not ((host := hosts.as_address(str(address[0]))) and host.is_loopback):
        raise _unusable("a port that is open beyond loopback")
    return sock


def _unusable(what: str) -> AuthctlError:
    message = f"the service manager passed {what}"
    return AuthctlError("no_socket", message, "authctl service install")


class Heartbeat:
    """Tells systemd how the daemon is. It removes its variables, so that no child can do so."""

    def __init__(self) -> None:
        address = os.environ.pop("NOTIFY_SOCKET", "")
        self._address = f"\0{address[1:]}" if address.startswith("@") else address
        limit = os.environ.pop("WATCHDOG_USEC", "")
        is_ours = os.environ.pop("WATCHDOG_PID", str(os.getpid())) == str(os.getpid())
        self._interval = int(limit) / 2e6 if is_ours and limit.isdecimal() else 0.0

    async def run(self) -> None:
        """Report ready, and then beat. It runs on the event loop, so it stops if that hangs."""
        self._send(b"READY=1")
        while self._address and self._interval:
            await trio.sleep(self._interval)
            self._send(b"WATCHDOG=1")

    def stopping(self) -> None:
        """Report a stop. From then on the stop timeout counts, and the watchdog does not."""
        self._send(b"WATCHDOG=1" if handover.leaving else b"STOPPING=1")  # a restart keeps the pid

    def _send(self, message: bytes) -> None:
        if not self._address:
            return
        try:
            with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as sock:
                sock.sendto(message, socket.MSG_DONTWAIT, self._address)
        except OSError as error:
            log.warning("cannot notify the service manager (%s)", error.strerror or error)
